// The overview's table of queues, and the parts of it that a queue's own view shows too.
import { togglePause } from '../actions.js';
import { forOperators } from '../caller.js';
import { duration } from '../format.js';
import { html, nothing } from '../lit.js';
import {
  actionColumn,
  actor,
  badge,
  card,
  count,
  NONE,
  table,
  time,
} from '../parts.js';
import { queueHref, tasksHref } from '../route.js';

/** A task that has been due for longer than this stands out. */
const LATE_MS = 60_000;

const countColumn = (title, countOf, state, tone) => ({
  title,
  kind: 'number',
  cell: (queue) =>
    html`<a href=${tasksHref({ queue: queue.name, state })}
      >${count(countOf(queue), tone)}</a
    >`,
});

export const COUNT_COLUMNS = [
  countColumn('Waiting', ({ waiting }) => waiting, 'queued'),
  {
    title: 'Oldest',
    kind: 'number',
    cell: ({ waiting, oldestWaitingMs: ms }) =>
      waiting
        ? html`<span class=${ms > LATE_MS ? 'warn' : nothing}
            >${duration(ms)}</span
          >`
        : NONE,
  },
  countColumn('Delayed', ({ delayed, held }) => delayed - held, 'queued'),
  countColumn('Held', ({ held }) => held, 'queued'),
  countColumn('Running', ({ running }) => running, 'running', 'busy'),
  countColumn('Succeeded', ({ succeeded }) => succeeded, 'succeeded'),
  countColumn('Failed', ({ failed }) => failed, 'failed', 'bad'),
  countColumn('Cancelled', ({ cancelled }) => cancelled, 'cancelled'),
];

export const lacksWorker = ({ workers, waiting, delayed, running }) =>
  workers === 0 && waiting + delayed + running > 0;

export const queueBadges = (queue) => [
  queue.paused ? badge('paused', 'warn') : nothing,
  lacksWorker(queue) ? badge('no worker', 'bad') : nothing,
];

export function pauseButton(queue) {
  const verb = queue.paused ? 'Resume' : 'Pause';
  return forOperators(
    html`<button
      aria-label="${verb} ${queue.name}"
      @click=${() => togglePause(queue)}
    >
      ${verb}
    </button>`,
  );
}

const NAME_COLUMN = {
  title: 'Queue',
  kind: 'lead',
  cell: (queue) => {
    const { name, paused, lastAction: last } = queue;
    return html`<a href=${queueHref(name)}>${name}</a> ${queueBadges(queue)}
      ${paused && last?.action === 'pause' ? html`<small>Paused by ${actor(last.by)}, ${time(last.at)}</small>` : nothing}`;
  },
};

export const queuesCard = (queues) =>
  card(
    'Queues',
    table(
      queues,
      ({ name }) => name,
      [NAME_COLUMN, ...COUNT_COLUMNS, ...actionColumn(pauseButton)],
      'There are no queues.',
    ),
    html`<small>Open a queue to see whose tasks fill it</small>`,
  );
