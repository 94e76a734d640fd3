import {
  mayMerge,
  ordersOf,
  where,
  type Findings,
  type Task,
} from '../evidence.js';
import type { Fleet } from '../fleet.js';

export const LOST = 'An acknowledged task is lost or unfinished';

export async function checkDelivery(
  tasks: Task[],
  fleet: Fleet,
): Promise<Findings> {
  const labelsIn = async (table: string) => {
    const rows = await fleet.postgres.query<{ label: string }>(
      `select label from ${table}`,
    );
    return new Set(rows.map(({ label }) => label));
  };
  const [ordered, done] = [await labelsIn('ordered'), await labelsIn('done')];
  const byLabel = new Map<unknown, Task>(
    tasks.map((task) => [task.label, task]),
  );
  const { open } = fleet.ledger;

  const hasEnded = ({ state, order, index, wasToldToCancel, deletion }: Task) =>
    state === 'succeeded' ||
    state === 'failed' ||
    (state === 'missing' && deletion) ||
    (state === 'cancelled' && wasToldToCancel) ||
    (state === 'cancelled' && order.kind === 'chain' && index > 0);
  const didItsWork = (task: Task) => {
    const ran = byLabel.get(task.outcome?.result);
    const isOwn = mayMerge(task) ? ran?.key === task.key : ran === task;
    return (
      isOwn && ran?.ends.length && (!ran.hasEffects || done.has(ran.label))
    );
  };
  const wasTaken = ({ starts }: Task) => starts.length > 0;
  const atomic = (
    ['bulk', 'serial', 'limited', 'batch', 'checkout', 'tagged'] as const
  ).flatMap((kind) => ordersOf(tasks, kind));

  return {
    [LOST]: where(tasks, (task) => task.id && !hasEnded(task)),
    'The queue did not run empty': open > 0 ? [`${open} tasks`] : [],
    'A task succeeded without its work or its result': where(
      tasks,
      (task) => task.state === 'succeeded' && !didItsWork(task),
    ),
    'A rolled-back task ran': where(
      tasks,
      (task) =>
        ['transaction', 'rollback'].includes(task.order.kind) &&
        wasTaken(task) &&
        !ordered.has(task.label),
    ),
    'A committed task never ran': where(
      tasks,
      (task) =>
        ordered.has(task.label) && !wasTaken(task) && task.state !== 'failed',
    ),
    'Only part of a bulk or batch ran': atomic
      .filter((all) => all.some(wasTaken))
      .flatMap((all) => where(all, (task) => !task.id && !wasTaken(task))),
    'One idempotency key gave two tasks': where(
      tasks,
      ({ order }) => new Set(order.receipts.map(String)).size > 1,
    ),
  };
}
