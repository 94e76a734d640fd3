import { SESSION_CALLERS } from './callers.js';
import { resumedAfterMs } from './checks/switchovers.js';
import { groupBy, isMerged, plannedStarts, type Task } from './evidence.js';
import type { Ledger, Payment } from './ledger.js';

/** What the run did, and what at-least-once delivery allows: a line for each, with its causes. */
export function countsOf(tasks: Task[], ledger: Ledger): string[] {
  const kind = ({ order }: Task) => order.kind;
  const reply = ({ order }: Task) => String(order.status ?? 'no reply');
  const count = (
    test: (task: Task) => unknown,
    cause: (task: Task) => string = kind,
  ) => tasks.filter(test).map(cause);
  const sightings = ledger.readSightings();
  const onceEach = (wanted: string) =>
    [
      ...groupBy(
        sightings.filter(({ event }) => event === wanted),
        ({ id }) => id,
      ).values(),
    ].map(([first]) => first);

  const state = (task: Task) => task.state;
  const labelsWith = (wanted: Payment['kind']) =>
    new Set(
      ledger.payments
        .filter(({ kind }) => kind === wanted)
        .map(({ label }) => label),
    );
  const [charged, refunded] = [labelsWith('charge'), labelsWith('refund')];

  const counts: Record<string, string[]> = {
    acknowledged: count((task) => task.id && !isMerged(task)),
    'acknowledged to a user with a session': count(
      ({ id, order }) => id && SESSION_CALLERS.includes(order.subject),
    ),
    'merged into a later edit': count((task) => task.id && isMerged(task)),
    'acknowledged during a pause': count(({ order }) =>
      ledger.pauses.some(
        ({ from, to }) => order.sentAt > from && order.acknowledgedAt < to,
      ),
    ),
    'rolled back on purpose': count(({ order }) => order.status === 418),
    switchovers: ledger.switchovers.map(
      (switchover) =>
        `resumed after ${Math.round(resumedAfterMs(switchover))} ms`,
    ),
    ticks: onceEach('tick').map(({ label }) => label.split('-')[0]),
    TaskFailed: onceEach('alert').map(({ error }) => String(error)),
    failed: count(
      ({ state }) => state === 'failed',
      ({ outcome }) => String(outcome?.error),
    ),
    cancelled: count(({ state }) => state === 'cancelled'),
    checkouts: count(({ id, order }) => id && order.kind === 'checkout', state),
    refunded: count(({ label }) => refunded.has(label), state),
    'not refunded, since the charge was cut short': count(
      ({ label, state }) =>
        (state === 'failed' || state === 'cancelled') &&
        charged.has(label) &&
        !refunded.has(label),
      state,
    ),
    'retried in bulk': count(({ retried }) => retried),
    'attempts that threw': tasks.flatMap(({ throws }) =>
      throws.map(({ error }) => String(error)),
    ),
    'started more than once': count(
      (task) => task.starts.length > plannedStarts(task),
    ),
    'ran to the end more than once': count(({ ends }) => ends.length > 1),
    'refused or unanswered': count(
      ({ id, order }) => !id && order.status !== 418,
      reply,
    ),
    'refused or unanswered, but ran': count(
      ({ id, starts }) => !id && starts.length > 0,
      reply,
    ),
  };
  return Object.entries(counts)
    .filter(([, causes]) => causes.length > 0)
    .map(([name, causes]) => {
      const parts = [...groupBy(causes, String)].map(
        ([cause, { length }]) => `${length} ${cause}`,
      );
      return `${name}: ${causes.length} (${parts.join('; ')})`;
    });
}
