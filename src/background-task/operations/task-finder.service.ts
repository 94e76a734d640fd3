import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { distinct } from '../storage/bulk.js';
import { Holds } from '../storage/holds.repository.js';
import { ERROR_START, Jobs, type Sieve } from '../storage/jobs.js';
import { Outbox } from '../storage/outbox.service.js';
import { fromStoredError } from '../storage/stored-error.js';
import {
  callerOf,
  fromNewJob,
  stateOf,
  type StoredTask,
} from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import {
  isFinal,
  STAGES,
  TASK_STATES,
  type Place,
  type Stage,
  type TaskState,
} from '../task-life.js';
import type { BulkFilter } from './operations.types.js';

/** What a search keeps of a task. */
export interface Brief {
  id: string;
  queue: string;
  name: string;
  state: TaskState;
  createdAt: number;
  finishedAt: number;
  /** The name of its last error. */
  error?: string;
}

interface HoldBrief extends Omit<Brief, 'state'> {
  stage: Stage;
  hasBegun: boolean | null;
}

/** In the order that jobs move. A cancelled job of format 1 may be anywhere. */
const PLACES_OF: Record<TaskState, Place[]> = {
  queued: ['delayed', 'waiting'],
  running: ['active'],
  succeeded: ['completed'],
  failed: ['failed'],
  cancelled: ['delayed', 'waiting', 'failed'],
};

/**
 * Searches all the committed tasks that are kept, without their payloads. It looks in the order that
 * tasks move, so that none slips past. Searches take turns, and leave the servers to the workers.
 */
@Injectable()
export class TaskFinder {
  private turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
    private readonly outbox: Outbox,
    private readonly holds: Holds,
    private readonly reader: TaskReader,
  ) {}

  /** Oldest first. `states` count where the filter names none, and `places` are those to look for jobs in. */
  find(
    filter: BulkFilter,
    states: readonly TaskState[] = TASK_STATES,
    places?: Place[],
  ): Promise<Brief[]> {
    const wanted = filter.state ? [filter.state] : states;
    const where =
      places ?? distinct(wanted.flatMap((state) => PLACES_OF[state]));
    const found = detached(() =>
      this.turn.then(() => this.candidates(filter, wanted, where)),
    );
    this.turn = found.then(
      () => {},
      () => {},
    );
    return found.then((briefs) =>
      briefs
        .filter(({ state }) => wanted.includes(state))
        .filter(({ error }) => error === (filter.error ?? error))
        .sort((a, b) => a.createdAt - b.createdAt),
    );
  }

  /** They match all but the filter's state and error. */
  private async candidates(
    filter: BulkFilter,
    states: readonly TaskState[],
    places: Place[],
  ): Promise<Brief[]> {
    const found = new Map<string, Brief>();
    const add = (tasks: Iterable<StoredTask>): void => {
      for (const task of tasks)
        if (matches(task, filter)) found.set(task.id, briefOf(task));
    };
    const read = async (ids: string[]): Promise<void> =>
      add((await this.reader.findMany(ids)).values());

    if (filter.ids) await read(filter.ids);
    else if (filter.batch) {
      for await (const task of this.reader.members(filter.batch)) add([task]);
    } else {
      const names = this.queues.names.filter((q) => q === (filter.queue ?? q));
      const sieve = sieveOf(filter);
      const released = await this.findHolds(names, states, sieve, found);
      add((await this.outbox.oldest()).map(fromNewJob));
      for (const name of names) await this.findJobs(name, places, sieve, found);
      // On its way to the queue, a task has no job yet, or still the one from before its retry.
      await read(
        released.filter((id) => {
          const { state } = found.get(id) ?? {};
          if (!state) return states.includes('queued');
          return state === 'failed' || state === 'cancelled';
        }),
      );
      // A task that nobody asked for has its own id as its correlation id.
      if (filter.correlationId) await read([filter.correlationId]);
    }
    return [...found.values()];
  }

  /** Also those whose job tells of a life before a retry. Resolves with the ones that may be on their way to a queue. */
  private async findHolds(
    queues: string[],
    states: readonly TaskState[],
    { name, since, caller }: Sieve,
    found: Map<string, Brief>,
  ): Promise<string[]> {
    const stages = Object.entries(STAGES).flatMap(([stage, state]) =>
      states.includes(state) || stage === 'open' ? stage : [],
    );
    const has = (part: string): string =>
      `(${part}::text is null or strpos(data::json ->> 'caller', ${part}) > 0)`;
    const holds = await this.holds.query<HoldBrief>(
      `select id, queue, name, stage, "createdAt"::float8, coalesce("endedAt", 0)::float8 as "finishedAt",
              (counts ->> 'succeeded')::int + (counts ->> 'failed')::int > 0 as "hasBegun",
              case when stage <> 'succeeded' then left(run::json ->> 'error', ${ERROR_START}) end as error
         from task_holds
        where realm = $1 and queue = any($2) and adopted is null
          and (stage = any($3) or (round > 1 and stage <> 'succeeded') or parked)
          and ($4::text is null or name = $4) and ($5::bigint is null or "createdAt" >= $5)
          and ${has('$6')} and ${has('$7')}
        order by position`,
      queues,
      stages,
      name,
      since,
      caller[0],
      caller[1],
    );
    const busy = new Set<string>();
    for (const queue of holds.some(({ stage }) => stage === 'open')
      ? queues
      : [])
      for (const id of await this.reader.busyBatches(queue)) busy.add(id);

    const released: string[] = [];
    for (const { stage, hasBegun, error, ...hold } of holds) {
      const runs = stage === 'open' && (hasBegun || busy.has(hold.id));
      const state = runs ? 'running' : STAGES[stage];
      if (stage === 'released') released.push(hold.id);
      else found.set(hold.id, { ...hold, state, error: nameOf(error, state) });
    }
    return released;
  }

  private async findJobs(
    queue: string,
    places: Place[],
    sieve: Sieve,
    found: Map<string, Brief>,
  ): Promise<void> {
    for await (const page of this.jobs.scan(queue, places, sieve)) {
      for (const job of page) {
        const { id, name, createdAt } = job;
        if (found.has(id)) continue;
        const state = stateOf(job.place, job.cancel, job.error);
        const finishedAt = job.finishedAt ?? 0;
        const error = nameOf(job.error, state);
        found.set(id, { id, queue, name, state, createdAt, finishedAt, error });
      }
    }
  }
}

/** A quote inside a value is escaped, so each part can only match its own field. */
function sieveOf({ name, since, tenant, correlationId }: BulkFilter): Sieve {
  const caller = Object.entries({ tenant, correlationId })
    .filter(([, value]) => value !== undefined)
    .map(([field, value]) => `"${field}":${JSON.stringify(value)}`);
  return { name, since: since?.getTime(), caller };
}

function matches(task: StoredTask, filter: BulkFilter): boolean {
  const fields = { ...callerOf(task), ...task, batch: task.data.batch };
  return (
    task.createdAt >= (filter.since?.getTime() ?? 0) &&
    (['name', 'queue', 'tenant', 'correlationId', 'batch'] as const).every(
      (field) => fields[field] === (filter[field] ?? fields[field]),
    )
  );
}

function briefOf(task: StoredTask): Brief {
  const { id, queue, name, state, createdAt, run } = task;
  const finishedAt = isFinal(state) ? (run.finishedAt ?? 0) : 0;
  const error = nameOf(run.error, state);
  return { id, queue, name, state, createdAt, finishedAt, error };
}

function nameOf(
  stored: string | null | undefined,
  state: TaskState,
): string | undefined {
  if (state === 'cancelled') return 'TaskCancelledError';
  return stored && state !== 'succeeded'
    ? fromStoredError(stored).name
    : undefined;
}
