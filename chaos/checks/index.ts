import type { Findings, Task } from '../evidence.js';
import type { Fleet } from '../fleet.js';
import { checkBatches } from './batches.js';
import { checkCheckouts } from './checkouts.js';
import { checkContinuations } from './continuations.js';
import { checkDelivery } from './delivery.js';
import { checkFailures } from './failures.js';
import { checkGraceful } from './graceful.js';
import { checkKeys } from './keys.js';
import { checkLocks } from './locks.js';
import { checkPauses } from './pauses.js';
import { checkReplies } from './replies.js';
import { checkSchedules } from './schedules.js';
import { checkScopes } from './scopes.js';
import { checkSwitchovers } from './switchovers.js';

/** Holds the ledger against the promises. `graceful` says that there was no other fault so far. */
export async function check(
  tasks: Task[],
  fleet: Fleet,
  graceful: boolean,
): Promise<Findings> {
  const { ledger } = fleet;
  return {
    ...(await checkDelivery(tasks, fleet)),
    ...checkScopes(tasks, ledger),
    ...checkKeys(tasks, ledger),
    ...(await checkLocks(tasks, fleet)),
    ...checkSwitchovers(ledger),
    ...checkReplies(ledger),
    ...checkBatches(tasks, ledger),
    ...checkContinuations(tasks, ledger.retry?.at),
    ...(await checkCheckouts(tasks, fleet)),
    ...checkSchedules(ledger),
    ...checkPauses(tasks, ledger),
    ...checkFailures(tasks, ledger.retry),
    ...(graceful && checkGraceful(tasks)),
    'A process ended by itself': fleet.services
      .filter(({ deaths }) => deaths > 0)
      .map(({ name, output }) => `${name}: ${output}`),
  };
}
