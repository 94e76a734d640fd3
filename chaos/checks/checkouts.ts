import { groupBy, where, type Findings, type Task } from '../evidence.js';
import type { Fleet } from '../fleet.js';
import type { Payment, Step } from '../ledger.js';

export const UNREFUNDED =
  'A failed or cancelled checkout kept a finished charge';
export const UNDO_LEFT = 'An undo task was neither started nor removed';

export async function checkCheckouts(
  tasks: Task[],
  { ledger, postgres }: Fleet,
): Promise<Findings> {
  const checkouts = tasks.filter(({ order }) => order.kind === 'checkout');
  // One statement, so that a step that commits meanwhile shows with its row or not at all.
  const stored = await postgres.query<{ what: string; of: string }>(`
    select 'row' as what, label as of from done
    union all select name, task from task_steps where event = 'finished'
    union all select 'standby', id from task_holds where stage = 'standby'`);
  const counted = groupBy(stored, ({ what, of }) => `${what} ${of}`);
  const count = (what: string, of?: string) =>
    counted.get(`${what} ${of}`)?.length ?? 0;

  // A worker can die between storing a step and telling the ledger, and retention removes stored steps.
  const hasFinished = ({ steps, starts }: Task, name: Step) =>
    steps.some(({ step }) => step === name) ||
    count(name, starts.at(0)?.id) > 0;
  const rowsOf = ({ label }: Task) => count('row', label);
  const payments = groupBy(ledger.payments, ({ label }) => label);
  const paid = ({ label }: Task, wanted: Payment['kind']) =>
    payments.get(label)?.filter(({ kind }) => kind === wanted) ?? [];
  const byKey = groupBy(ledger.payments, ({ key }) => key);
  const isRefunded = (task: Task) =>
    paid(task, 'refund').some(({ isAnswered }) => isAnswered);

  return {
    'A transactional step wrote more than one row': where(
      checkouts,
      (task) => rowsOf(task) > 1,
    ),
    'A transactional step finished without its row': where(
      checkouts,
      (task) => hasFinished(task, 'enrol') && rowsOf(task) === 0,
    ),
    'A transactional step left a row without finishing': where(
      checkouts,
      (task) => !hasFinished(task, 'enrol') && rowsOf(task) > 0,
    ),
    'A checkout paid under two idempotency keys': where(
      checkouts,
      ({ label }) =>
        new Set(payments.get(label)?.map(({ key }) => key)).size > 1,
    ),
    'Two checkouts shared an idempotency key': where(checkouts, (task) =>
      paid(task, 'charge').some(({ key }) =>
        byKey.get(key)?.some(({ label }) => label !== task.label),
      ),
    ),
    [UNREFUNDED]: where(
      checkouts,
      (task) =>
        (task.state === 'failed' || task.state === 'cancelled') &&
        hasFinished(task, 'charge') &&
        !isRefunded(task),
    ),
    'A checkout succeeded without a charge, or was refunded': where(
      checkouts,
      (task) =>
        task.state === 'succeeded' &&
        (paid(task, 'charge').length === 0 || paid(task, 'refund').length > 0),
    ),
    [UNDO_LEFT]: stored
      .filter(({ what }) => what === 'standby')
      .map(({ of }) => of),
    // The rules on refunds prove nothing unless both causes came about by the last stage.
    'No checkout was refunded in this state': ['failed', 'cancelled'].filter(
      (state) =>
        ledger.retry &&
        !checkouts.some((task) => task.state === state && isRefunded(task)),
    ),
  };
}
