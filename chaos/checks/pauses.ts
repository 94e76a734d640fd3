import { where, type Findings, type Task } from '../evidence.js';
import type { Ledger } from '../ledger.js';

export function checkPauses(tasks: Task[], { pauses }: Ledger): Findings {
  return {
    // A task from before the pause may have been claimed already, however late it starts.
    'A task started in a paused queue': where(tasks, ({ order, starts }) =>
      pauses.some(
        ({ from, to }) =>
          order.sentAt > from && starts.some(({ at }) => at < to),
      ),
    ),
  };
}
