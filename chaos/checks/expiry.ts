import {
  ordersOf,
  unlessAny,
  where,
  type Findings,
  type Task,
} from '../evidence.js';
import { EXPIRES_AFTER_MS } from '../orders.js';

export const EXPIRED = 'TaskExpiredError';

export function checkExpiry(tasks: Task[]): Findings {
  const lines = ordersOf(tasks, 'expiring').filter(([{ id }]) => id);
  return {
    'A task that cannot succeed did not expire': where(
      lines.flat(),
      ({ state, outcome }) => state !== 'failed' || outcome?.error !== EXPIRED,
    ),
    'An attempt started after its task had expired': lines.flatMap(lateStarts),
    'Expiry was not exercised': unlessAny(
      lines.flat().filter(({ outcome }) => outcome?.error === EXPIRED),
      'no task expired',
    ),
  };
}

/**
 * Any time may pass between a worker's look at the deadline and its line in the ledger, so a late
 * line alone proves nothing. But the tasks of an order run one at a time. Once one of their attempts
 * has thrown past the deadline, the look for any further attempt was past the deadline too.
 */
function lateStarts(line: Task[]): string[] {
  const deadline = line[0].order.acknowledgedAt + EXPIRES_AFTER_MS;
  const lateThrows = line
    .flatMap(({ throws }) => throws)
    .filter(({ at }) => at > deadline);
  return where(line, ({ starts }) =>
    starts.some((start) => lateThrows.some(({ at }) => at < start.at)),
  );
}
