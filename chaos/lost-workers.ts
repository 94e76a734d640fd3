import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from './client.js';
import type { Fleet } from './fleet.js';
import type { Sighting } from './ledger.js';
import type { Service } from './service.js';
import { untilNone } from './until.js';

/** Part of each statement that takes a fleet-wide lock. Just after it, a fault does the most harm. */
export const TAKES_LOCK = 'advisory_xact_lock';

/** Takes a worker away from the fleet without ending it, and gives the function that brings it back. */
type Loss = (worker: Service) => () => void;

export function freezeWorker(fleet: Fleet, client: Client): Promise<void> {
  return loseWorker(fleet, client, (worker) => {
    worker.signal('SIGSTOP');
    return () => worker.signal('SIGCONT');
  });
}

export function cutOffWorker(fleet: Fleet, client: Client): Promise<void> {
  const proxies = [fleet.toPostgres, fleet.toRedis];
  return loseWorker(fleet, client, ({ name }) => {
    for (const proxy of proxies) proxy.silence(name);
    return () => proxies.forEach((proxy) => proxy.resume());
  });
}

/**
 * Orders two stubborn tasks of one key, and loses the worker that runs the first. The worker comes
 * back only when others have run both tasks, so all that its attempt then does is stale.
 */
async function loseWorker(
  fleet: Fleet,
  client: Client,
  lose: Loss,
): Promise<void> {
  const { ledger, cues } = fleet;
  const earlier = ledger.orders.length;
  const order = await client.placeUntilAcknowledged('stubborn');
  const [first, second] = order.work;
  // An order that got no answer may run all the same, and must not wait for ever.
  for (const other of ledger.orders.slice(earlier))
    if (other.kind === 'stubborn' && other !== order)
      cues.give('lost', other.work[0].key);
  const sighting = async (
    { label }: { label: string },
    event: Sighting['event'],
    failure: string,
  ): Promise<Sighting> => {
    const find = () =>
      ledger
        .readSightings()
        .findLast((seen) => seen.label === label && seen.event === event);
    await untilNone(() => (find() ? 0 : 1));
    const found = find();
    if (!found) throw new Error(failure);
    return found;
  };

  const { scope, by } = await sighting(first, 'going', 'No task starts');
  const [worker] = fleet.workers.filter(({ name }) => name === by);
  cues.give('chosen', scope);
  await fleet.toPostgres.carried(TAKES_LOCK, by);
  const bringBack = lose(worker);
  try {
    cues.give('lost', first.key);
    await sighting(second, 'end', `The others do not go on without ${by}`);
    cues.give('replaced', first.key);
    await delay(300); // a worker that is cut off acts before it can hear of its loss
  } finally {
    bringBack();
  }
}
