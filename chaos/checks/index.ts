import type { Api } from '../api.js';
import type { Findings, Task } from '../evidence.js';
import type { Fleet } from '../fleet.js';
import { checkBatches } from './batches.js';
import { checkCheckouts } from './checkouts.js';
import { checkContinuations } from './continuations.js';
import { checkDeletions } from './deletions.js';
import { checkDelivery } from './delivery.js';
import { checkExpiry } from './expiry.js';
import { checkFailures } from './failures.js';
import { checkGraceful } from './graceful.js';
import { checkKeys } from './keys.js';
import { checkLocks } from './locks.js';
import { checkPauses } from './pauses.js';
import { checkReplies } from './replies.js';
import { checkSchedules } from './schedules.js';
import { checkScopes } from './scopes.js';
import { checkSharedLimits } from './shared-limits.js';
import { checkSwitchovers } from './switchovers.js';
import { checkTags } from './tags.js';
import { checkUniqueness } from './uniqueness.js';

/** Holds the ledger against the promises. `graceful` says that there was no other fault so far. */
export async function check(
  tasks: Task[],
  fleet: Fleet,
  api: Api,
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
    ...(await checkTags(tasks, api)),
    ...(await checkUniqueness(tasks, api, graceful)),
    ...checkExpiry(tasks),
    ...(await checkDeletions(tasks, fleet, graceful)),
    ...checkSharedLimits(tasks, ledger, graceful),
    ...(graceful && checkGraceful(tasks)),
    'A process ended by itself': fleet.services
      .filter(({ deaths }) => deaths > 0)
      .map(({ name, output }) => `${name}: ${output}`),
  };
}
