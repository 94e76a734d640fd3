import { SESSION_CALLERS } from './callers.js';
import { EXPIRED } from './checks/expiry.js';
import { resumedAfterMs } from './checks/switchovers.js';
import { TAGGED } from './checks/tags.js';
import {
  groupBy,
  isDeleted,
  isMerged,
  plannedStarts,
  type Task,
} from './evidence.js';
import type { Ledger, Payment } from './ledger.js';
import { RATE_LIMIT } from './orders.js';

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
    'merged into a later edit': count(
      (task) => task.id && task.order.kind === 'edit' && isMerged(task),
    ),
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
    'acknowledged with a tag': count(
      ({ id, order }) => id && TAGGED.includes(order.kind),
    ),
    'enqueues with a unique key': count(
      ({ id, order }) => id && order.kind === 'unique',
      ({ order }) => (order.repeated ? 'repeated' : 'stored'),
    ),
    expired: count(
      ({ outcome }) => outcome?.error === EXPIRED,
      ({ starts }) => (starts.length > 0 ? 'after attempts' : 'while waiting'),
    ),
    deleted: count(
      ({ deletion, state }) => deletion && state === 'missing',
      (task) => (isDeleted(task) ? 'acknowledged' : 'unanswered'),
    ),
    'calls under a shared limit': ledger.meteredCalls.map(({ askedAt, at }) =>
      at - askedAt > RATE_LIMIT.perMs ? 'after a wait' : 'at once',
    ),
    'retried in bulk': count(({ retried }) => retried),
    'attempts that threw': tasks.flatMap(({ throws }) =>
      throws.map(({ error }) => String(error)),
    ),
    'started more than once': count(
      (task) =>
        task.order.kind !== 'expiring' &&
        task.starts.length > plannedStarts(task),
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
