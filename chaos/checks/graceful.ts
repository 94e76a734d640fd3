import { where, type Findings, type Task } from '../evidence.js';

/** The shortest time for which a task waits for the upstream or a server. */
const TIMEOUT_MS = 2000;
const TIMEOUTS = new Set<unknown>([
  'HttpTimeoutError',
  'DatabaseUnavailableError',
  'QueueUnavailableError',
]);

/** Holds only while there has been no other fault. */
export function checkGraceful(tasks: Task[]): Findings {
  return {
    'Graceful restarts made a task fail or run twice': where(
      tasks,
      (task) =>
        task.starts.length > 1 + timeoutsOf(task) ||
        (task.state === 'failed' && !task.doomed),
    ),
  };
}

/** Attempts that waited in vain on a busy machine. What a shutdown closes too soon fails at once. */
function timeoutsOf({ starts, throws }: Task): number {
  return throws.filter(({ error, scope, at }) => {
    const start = starts.find((seen) => seen.scope === scope);
    return TIMEOUTS.has(error) && start && at - start.at >= TIMEOUT_MS;
  }).length;
}
