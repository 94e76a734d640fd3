import {
  describe,
  groupBy,
  keysOf,
  type Findings,
  type Task,
} from '../evidence.js';
import type { Fleet } from '../fleet.js';
import type { Sighting } from '../ledger.js';

/** The kinds of task that have their key to themselves. */
const EXCLUSIVE = ['serial', 'edit', 'stubborn'] as const;

/**
 * A process that wakes from a freeze, or gets the CPU back, runs its overdue timers in order. So an
 * attempt may see its signal unaborted just before the timer that aborts it, but not time after time.
 */
const MAX_LATE_GLANCES = 2;

/** A row of the table `done`. */
interface Write {
  scope: string;
  action: string;
  committedAt: number;
}

interface Attempt {
  task: Task;
  startedAt: number;
  /** When its task first started. A task's turn on the key lasts through all its attempts. */
  turnAt: number;
  sightings: Sighting[];
  writes: Write[];
}

/** An attempt, with the first start and the first commit of the attempts that took its key later. */
interface Replaced extends Attempt {
  replacedAt: number;
  overwrittenAt: number;
}

/**
 * A frozen attempt cannot know that it was replaced, so it is no fault that its last lines come
 * late. These rules ask only whether it could still have an effect.
 */
export async function checkLocks(
  tasks: Task[],
  fleet: Fleet,
): Promise<Findings> {
  const attempts = await replacedAttempts(tasks, fleet);
  const late = ({ sightings, replacedAt }: Replaced, wanted: string) =>
    sightings.filter(({ event, at }) => event === wanted && at > replacedAt);
  const wasAccepted = ({ sightings }: Attempt, tried: Sighting) =>
    sightings.some(
      ({ event, action }) => event === 'accepted' && action === tried.action,
    );
  return {
    'An attempt was not aborted before another took its key': attempts
      .filter((attempt) => late(attempt, 'going').length > MAX_LATE_GLANCES)
      .map(({ task }) => describe(task)),
    'An attempt could act after another took its key': attempts.flatMap(
      (attempt) =>
        late(attempt, 'try')
          .filter((tried) => wasAccepted(attempt, tried))
          .map(({ action }) => `the ${action} of ${describe(attempt.task)}`),
    ),
    'A stale write was committed': attempts.flatMap((attempt) =>
      staleWrites(attempt)
        .filter((write) => !isInRedisGap(attempt, write, fleet))
        .map(({ action }) => `the ${action} of ${describe(attempt.task)}`),
    ),
  };
}

/** The action of each stale write that `checkLocks` has to allow. */
export async function writesInRedisGap(
  tasks: Task[],
  fleet: Fleet,
): Promise<string[]> {
  return (await replacedAttempts(tasks, fleet)).flatMap((attempt) =>
    staleWrites(attempt)
      .filter((write) => isInRedisGap(attempt, write, fleet))
      .map(({ action }) => action),
  );
}

function staleWrites({ writes, overwrittenAt }: Replaced): Write[] {
  return writes.filter(({ committedAt }) => committedAt > overwrittenAt);
}

/** PostgreSQL cannot see a lock in Redis, so it takes a commit that was sent in time but arrives late. */
function isInRedisGap(
  { sightings, replacedAt }: Replaced,
  write: Write,
  { backend }: Fleet,
): boolean {
  return (
    backend === 'redis' &&
    sightings.some(
      ({ event, action, at }) =>
        event === 'try' && action === write.action && at < replacedAt,
    )
  );
}

async function replacedAttempts(
  tasks: Task[],
  { ledger, postgres }: Fleet,
): Promise<Replaced[]> {
  const rows = await postgres.query<Write>(`
    select scope, action,
           extract(epoch from pg_xact_commit_timestamp(xmin))::float8 as "committedAt"
    from done`);
  const writes = groupBy(rows, ({ scope }) => scope);
  const sightings = groupBy(ledger.readSightings(), ({ scope }) => scope);
  const retryAt = ledger.retry?.at ?? Infinity;

  const attemptsOf = (task: Task): Attempt[] =>
    task.starts.map(({ at, scope }) => {
      // The bulk retry gives a task a second turn.
      const [first] = task.starts.filter(
        (start) => at < retryAt || start.at >= retryAt,
      );
      return {
        task,
        startedAt: at,
        turnAt: first.at,
        sightings: sightings.get(scope) ?? [],
        writes: writes.get(scope) ?? [],
      };
    });
  return EXCLUSIVE.flatMap((kind) => keysOf(tasks, kind)).flatMap((line) => {
    const attempts = line
      .flatMap(attemptsOf)
      .sort((a, b) => a.turnAt - b.turnAt || a.startedAt - b.startedAt);
    return attempts.map((attempt, index) => {
      // An attempt without a write may have woken from a freeze, and never have had the key.
      const later = attempts
        .slice(index + 1)
        .filter((other) => other.writes.length > 0);
      return {
        ...attempt,
        replacedAt: Math.min(...later.map(({ startedAt }) => startedAt)),
        overwrittenAt: Math.min(
          ...later.flatMap((other) => other.writes).map((w) => w.committedAt),
        ),
      };
    });
  });
}
