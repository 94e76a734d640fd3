import { isDeepStrictEqual } from 'node:util';
import { ordersOf, type Findings, type Task } from '../evidence.js';
import type { Ledger } from '../ledger.js';

export function checkBatches(tasks: Task[], { outcomes }: Ledger): Findings {
  const batches = ordersOf(tasks, 'batch').flatMap((all) => {
    const [{ id, order }] = all;
    const outcome = id && outcomes.get(id);
    return outcome
      ? { ...outcome, name: order.name, own: all.slice(0, -1) }
      : [];
  });
  const isExact = ({ state, counts, own }: (typeof batches)[number]) => {
    const total = own.length;
    // By the ledger's file. A member that ran to its end may still have failed to record that.
    const succeeded = own.filter(
      (task) => task.ends.length > 0 && task.state !== 'failed',
    ).length;
    const failed = total - succeeded;
    return (
      state === (failed > 0 ? 'failed' : 'succeeded') &&
      isDeepStrictEqual(counts, { total, succeeded, failed, cancelled: 0 })
    );
  };
  return {
    'A batch is stuck': batches
      .filter(({ counts }) => !counts)
      .map(({ name, state }) => `${name} (${state})`),
    "A batch's state or counts are wrong": batches
      .filter((batch) => batch.counts && !isExact(batch))
      .map(
        ({ name, state, counts }) =>
          `${name} (${state}, ${JSON.stringify(counts)})`,
      ),
  };
}
