import type { Api } from './api.js';
import { checkCheckouts, UNDO_LEFT, UNREFUNDED } from './checks/checkouts.js';
import { unalerted } from './checks/failures.js';
import type { Deleter } from './deleter.js';
import { tasksOf } from './evidence.js';
import type { Fleet } from './fleet.js';
import type { Ledger, Outcome } from './ledger.js';
import { untilNone } from './until.js';

const PAGE_SIZE = 100;

/**
 * Waits until all tasks have ended or nothing moves any more, and notes their outcomes. One that
 * is noted as ended is not asked after again, so retention may then remove it.
 */
export async function settle(
  api: Api,
  fleet: Fleet,
  deleter: Deleter,
): Promise<void> {
  const { ledger } = fleet;
  const countOpen = async () =>
    (ledger.open = await api.insist<number>('GET', '/outcomes/open'));
  const drained = await untilNone(countOpen);
  await deleter.finish();
  // A task that is on its way from a hold to the queue is in no count.
  await untilNone(async () => {
    const unfinished = await readOutcomes(api, ledger);
    if (!drained) return 0;
    const tasks = tasksOf(ledger);
    const undos = await checkCheckouts(tasks, fleet);
    const owed = [
      ...unalerted(tasks),
      ...undos[UNREFUNDED],
      ...undos[UNDO_LEFT],
    ];
    return unfinished + owed.length + (await countOpen());
  });
}

/** Resolves with the number that have not ended. */
async function readOutcomes(api: Api, ledger: Ledger): Promise<number> {
  const { orders, outcomes } = ledger;
  const isOpen = (id: string) =>
    ['queued', 'running'].includes(outcomes.get(id)?.state ?? 'queued');
  const acknowledged = orders.flatMap(({ receipts }) => receipts[0] ?? []);
  const open = [...new Set(acknowledged)].filter(isOpen);
  for (let from = 0; from < open.length; from += PAGE_SIZE) {
    const ids = open.slice(from, from + PAGE_SIZE);
    const read = await api.insist<Outcome[]>('POST', '/outcomes', {
      body: { ids },
    });
    ids.forEach((id, index) => outcomes.set(id, read[index]));
  }
  return open.filter(isOpen).length;
}
