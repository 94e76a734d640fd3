import type { Work } from './app/work.task.js';
import type { Deletion, Ledger, Outcome, Sighting } from './ledger.js';
import type { Order } from './orders.js';

/** All that the ledger has on one task that was asked for. */
export interface Task extends Omit<Work, 'takesMs'> {
  order: Order;
  /** Its place in the order. */
  index: number;
  /** Only one that was acknowledged has it. A member has its batch's. */
  id?: string;
  outcome?: Outcome;
  state: Outcome['state'] | 'unread';
  /** The upstream refuses it, or did until the bulk retry. */
  doomed: boolean;
  /** The bulk retry is to run it again. It must skip a checkout, whose charge was undone. */
  retried: boolean;
  /** A cancel was sent, which may have come too late. */
  wasToldToCancel: boolean;
  deletion?: Deletion;
  starts: Sighting[];
  ends: Sighting[];
  throws: Sighting[];
  alerts: Sighting[];
  steps: Sighting[];
}

/** Each promise, with what breaks it. */
export type Findings = Record<string, string[]>;

export function tasksOf(ledger: Ledger): Task[] {
  const sightings = groupBy(ledger.readSightings(), ({ label }) => label);
  return ledger.orders.flatMap((order) =>
    order.work.map((work, index): Task => {
      const id = order.receipts.at(0)?.[index];
      const read = id ? ledger.outcomes.get(id) : undefined;
      const outcome = read?.members ? read.members.at(index) : read;
      const seen = (wanted: Sighting['event']) =>
        sightings.get(work.label)?.filter(({ event }) => event === wanted) ??
        [];
      return {
        label: work.label,
        key: work.key,
        hasEffects: work.hasEffects,
        order,
        index,
        id,
        outcome,
        state: outcome?.state ?? 'unread',
        doomed: ledger.doomed.has(work.label),
        retried:
          order.kind !== 'checkout' &&
          (ledger.retry?.labels.has(work.label) ?? false),
        wasToldToCancel: ledger.cancels.has(work.label),
        deletion: ledger.deletions.get(work.label),
        starts: seen('start'),
        ends: seen('end'),
        throws: seen('throw'),
        alerts: seen('alert'),
        steps: seen('step'),
      };
    }),
  );
}

export function describe({ label, order, state }: Task): string {
  return `${label} (${order.kind}, ${state}, during "${order.during}")`;
}

/** Describes the tasks that pass the test. */
export function where(tasks: Task[], test: (task: Task) => unknown): string[] {
  return tasks.filter(test).map(describe);
}

/** A finding if there is no `evidence`, since a check that had nothing to judge proves nothing. */
export function unlessAny(evidence: unknown[], lack: string): string[] {
  return evidence.length > 0 ? [] : [lack];
}

export function groupBy<T, Key>(
  items: T[],
  keyOf: (item: T) => Key,
): Map<Key, T[]> {
  const groups = new Map<Key, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return groups;
}

/** The tasks of each order of one kind. */
export function ordersOf(tasks: Task[], kind: Order['kind']): Task[][] {
  const alike = tasks.filter(({ order }) => order.kind === kind);
  return [...groupBy(alike, ({ order }) => order).values()];
}

/** The tasks of each key of one kind. */
export function keysOf(tasks: Task[], kind: Order['kind']): Task[][] {
  const alike = tasks.filter(({ order }) => order.kind === kind);
  return [...groupBy(alike, ({ key }) => key).values()];
}

/** Whether `a` was certainly enqueued before `b`. Of two orders that overlap, neither was. */
export function precedes(a: Task, b: Task): boolean {
  return a.order === b.order
    ? a.index < b.index
    : a.order.acknowledgedAt < b.order.sentAt;
}

/**
 * The starts that a task needs when nothing goes wrong. A checkout starts again after its sleep,
 * which follows the step `enrol`. If its first run ended before that step, a second start is a repeat.
 */
export function plannedStarts({ starts, steps, retried }: Task): number {
  const slept = steps.some(
    ({ step, scope }) => step === 'enrol' && scope === starts[0].scope,
  );
  return slept || retried ? 2 : 1;
}

/** Whether a deletion of it was acknowledged. */
export function isDeleted({ deletion }: Task): boolean {
  return deletion?.statuses.at(-1) === 204;
}

/** Whether its enqueue may be answered with the task of another enqueue of its key. */
export function mayMerge({ order }: Task): boolean {
  return order.kind === 'edit' || order.kind === 'unique';
}

/** An edit whose task took a later payload, or a unique task whose key was taken. */
export function isMerged(task: Task): boolean {
  return mayMerge(task) && task.starts.length === 0;
}
