import {
  groupBy,
  unlessAny,
  where,
  type Findings,
  type Task,
} from '../evidence.js';
import type { Ledger, MeteredCall } from '../ledger.js';
import { RATE_LIMIT } from '../orders.js';

export function checkSharedLimits(
  tasks: Task[],
  { meteredCalls, hasCountedAlone }: Ledger,
  graceful: boolean,
): Findings {
  const overLimit = (keyOf: (call: MeteredCall) => string) =>
    [...groupBy(meteredCalls, keyOf)]
      .filter(([, calls]) => exceedsLimit(calls))
      .map(([key]) => key);
  return {
    // Without any fault, a slow machine can still keep the store from answering in time.
    'The fleet exceeded a shared limit':
      graceful && !hasCountedAlone
        ? overLimit(({ partition }) => partition)
        : [],
    'One process exceeded a shared limit': overLimit(
      ({ partition, pid }) => `${partition} in process ${pid}`,
    ),
    'A call under a shared limit never got through': where(
      tasks,
      ({ id, order, state }) =>
        id && order.kind === 'metered' && state !== 'succeeded',
    ),
    'Shared limits were not exercised': unlessAny(
      meteredCalls.filter(({ askedAt, at }) => at - askedAt > RATE_LIMIT.perMs),
      'no call waited for its turn',
    ),
  };
}

/**
 * Requests that are delayed on their way can arrive together, so arrivals alone prove nothing. But a
 * call had its turn between being asked for and arriving, and any span of time has only so many turns.
 */
function exceedsLimit(calls: MeteredCall[]): boolean {
  const { max, perMs } = RATE_LIMIT;
  return calls.some(({ askedAt: from }) =>
    calls
      .filter(({ askedAt }) => askedAt >= from)
      .some(({ at }, earlier) => at - from < Math.floor(earlier / max) * perMs),
  );
}
