import { isMerged, where, type Findings, type Task } from '../evidence.js';
import type { BulkRetry } from '../ledger.js';
import { REFUSAL } from '../upstream.js';

/** An alert that is run again after a crash has the same id. */
const eventsOf = ({ alerts }: Task) => new Set(alerts.map(({ id }) => id)).size;
const failuresOf = ({ state, retried }: Task) =>
  Number(state === 'failed') + Number(retried);

export function unalerted(tasks: Task[]): string[] {
  return where(
    tasks,
    (task) => !isMerged(task) && eventsOf(task) < failuresOf(task),
  );
}

export function checkFailures(tasks: Task[], retry?: BulkRetry): Findings {
  return {
    'A final failure gave no TaskFailed': unalerted(tasks),
    'A TaskFailed had no failure of its own': where(
      tasks,
      (task) => task.id && eventsOf(task) > failuresOf(task),
    ),
    'The bulk retry left a task failed': where(
      tasks,
      ({ doomed, order, outcome }) =>
        retry &&
        order.kind !== 'checkout' &&
        doomed &&
        outcome?.state === 'failed' &&
        outcome.error === REFUSAL,
    ),
    'The bulk retry did not end, or miscounted':
      !retry || isExact(retry)
        ? []
        : [
            `${retry.state}, ${JSON.stringify(retry.progress)} for ${retry.labels.size} tasks`,
          ],
  };
}

function isExact({ state, progress, labels: { size } }: BulkRetry): boolean {
  return (
    state === 'succeeded' &&
    size > 0 &&
    progress?.total === size &&
    progress.done + progress.skipped === size
  );
}
