import type { Fleet } from './fleet.js';
import type { Claim, Sighting } from './ledger.js';

export interface Verdict {
  /** Each broken promise, with the tasks that show it. */
  violations: [rule: string, examples: string[]][];
  /** What at-least-once delivery allows, counted by cause. */
  counts: Record<string, string[]>;
}

export const LOST = 'An acknowledged task is lost or unfinished';

/** Holds the ledger against the promises. `graceful` says that there was no other fault so far. */
export async function check(fleet: Fleet, graceful: boolean): Promise<Verdict> {
  const { ledger } = fleet;
  const labelsIn = async (table: string) => {
    const rows = await fleet.query<{ label: string }>(
      `select label from ${table}`,
    );
    return new Set(rows.map(({ label }) => label));
  };
  const sightings = ledger.readSightings();
  const [ordered, done] = [await labelsIn('ordered'), await labelsIn('done')];
  const tallyOf = (wanted: Sighting['event']) =>
    tally(
      sightings
        .filter(({ event }) => event === wanted)
        .map(({ label }) => label),
    );
  const [starts, ends] = [tallyOf('start'), tallyOf('end')];

  const tasks = ledger.tasks.map((task) => ({
    ...task,
    outcome: ledger.outcomes.get(task.label),
    state: ledger.outcomes.get(task.label)?.state ?? 'unread',
    starts: starts.get(task.label) ?? 0,
    ends: ends.get(task.label) ?? 0,
  }));
  type Task = (typeof tasks)[number];
  const where = (test: (task: Task) => unknown) =>
    tasks
      .filter(test)
      .map(
        ({ label, order, state }) =>
          `${label} (${order.kind}, ${state}, during "${order.during}")`,
      );

  const orders = new Map(tasks.map(({ label, order }) => [label, order]));
  const isForeign = ({ label, subject, correlationId }: Claim) =>
    orders.get(label)?.subject !== subject ||
    orders.get(label)?.name !== correlationId;
  const scopes = tally(
    sightings
      .filter(({ event }) => event === 'request' || event === 'start')
      .map(({ scope }) => scope),
  );
  const inTransaction = ({ order }: Task) =>
    order.kind === 'transaction' || order.kind === 'rollback';

  const rules: Record<string, string[]> = {
    [LOST]: where(
      ({ id, state }) => id && state !== 'succeeded' && state !== 'failed',
    ),
    'A task succeeded without its work or its result': where(
      ({ label, outcome, ends }) =>
        outcome?.state === 'succeeded' &&
        !(ends > 0 && done.has(label) && outcome.result === label),
    ),
    'A rolled-back task ran': where(
      (task) =>
        inTransaction(task) && task.starts > 0 && !ordered.has(task.label),
    ),
    'A committed task never ran': where(
      (task) =>
        ordered.has(task.label) && task.starts === 0 && task.state !== 'failed',
    ),
    'Only part of a bulk ran': where(
      ({ order, id, starts: own }) =>
        !id && own === 0 && order.work.some(({ label }) => starts.has(label)),
    ),
    'One key gave two tasks': where(
      ({ order }) => new Set(order.receipts.map(String)).size > 1,
    ),
    'A scope was shared': sightings
      .filter(({ scope }) => scopes.get(scope) !== 1)
      .map(({ label }) => label),
    'Code ran as another caller': [...sightings, ...ledger.calls]
      .filter(isForeign)
      .map(({ label }) => label),
    'Graceful restarts made a task fail or run twice': where(
      ({ starts, state }) => graceful && (starts > 1 || state === 'failed'),
    ),
    'A process ended by itself': fleet.services
      .filter(({ deaths }) => deaths > 0)
      .map(({ name, output }) => `${name}: ${output}`),
  };

  const count = (
    test: (task: Task) => unknown,
    cause: (task: Task) => string,
  ) => tasks.filter(test).map(cause);
  const kind = ({ order }: Task) => order.kind;
  const reply = ({ order }: Task) =>
    `${order.kind} ${order.status ?? 'no reply'}`;
  return {
    violations: Object.entries(rules).filter(([, found]) => found.length > 0),
    counts: {
      acknowledged: count(({ id }) => id, kind),
      'rolled back on purpose': count(
        ({ order }) => order.status === 418,
        kind,
      ),
      'started more than once': count(({ starts }) => starts > 1, kind),
      'ran to the end more than once': count(
        ({ ends }) => ends > 1,
        ({ order }) => order.during,
      ),
      'attempts that threw': sightings.flatMap(({ error }) => error ?? []),
      failed: tasks.flatMap(({ outcome }) =>
        outcome?.state === 'failed'
          ? `${outcome.error?.name}: ${outcome.error?.message}`
          : [],
      ),
      'refused or unanswered': count(
        ({ id, order }) => !id && order.status !== 418,
        ({ order }) => String(order.status ?? 'no reply'),
      ),
      'refused, but ran': count(
        ({ id, order, starts }) => !id && order.status && starts > 0,
        reply,
      ),
      'unanswered, but ran': count(
        ({ id, order, starts }) => !id && !order.status && starts > 0,
        kind,
      ),
    },
  };
}

export function tally(items: string[]): Map<string, number> {
  const counts = new Map<string, number>();
  for (const item of items) counts.set(item, (counts.get(item) ?? 0) + 1);
  return counts;
}
