import { togglePause } from '../actions.js';
import { get } from '../api.js';
import { SERIES } from '../chart.js';
import { duration, number, plural, sum } from '../format.js';
import { html, nothing } from '../lit.js';
import { badge, card, count, LOADING, NONE, table } from '../parts.js';
import { hrefOf, tasksHref } from '../route.js';
import { failureGroups } from './failures.js';
import { clientsCard, isWorking, processesCard } from './fleet.js';

const MAX_GROUPS = 3;
/** A task that has been due for longer than this stands out. */
const LATE_MS = 60_000;

export const overview = {
  title: 'Overview',
  load: ({ query }) => ({
    fleet: get('/v1/console/overview', { period: periodOf(query) }),
    queues: get('/v1/queues'),
    groups: get('/v1/tasks/failures'),
  }),
  render: ({ fleet, queues, groups }, { query }) =>
    html` <h1 class="unseen">Overview</h1>
      ${
        fleet && !fleet.processes.some(isWorking)
          ? html`<p class="callout bad">
              <strong>No worker is live.</strong> Tasks are accepted, and wait
              until one starts.
            </p>`
          : nothing
      }
      ${groups?.length ? failuresCard(groups) : nothing}
      ${activityCard(fleet, periodOf(query))} ${queuesCard(queues)}
      <div class="pair">
        ${processesCard(fleet?.processes)} ${clientsCard(fleet?.clients)}
      </div>`,
};

const periodOf = ({ period }) => (period === 'day' ? 'day' : 'hour');

const failuresCard = (groups) =>
  card(
    plural(sum(groups, 'count'), 'failed task'),
    failureGroups(groups.slice(0, MAX_GROUPS)),
    groups.length > MAX_GROUPS
      ? html`<a href="#/failures">All ${groups.length} groups</a>`
      : nothing,
  );

function activityCard(fleet, shown) {
  const periods = html`<nav class="switch" aria-label="Period">
    ${['hour', 'day'].map(
      (period) =>
        html`<a
          href=${hrefOf('/', { period })}
          aria-current=${period === shown ? 'true' : nothing}
          >Last ${period}</a
        >`,
    )}
  </nav>`;
  const body =
    fleet &&
    html`<div class="activity">
      <dl>
        ${SERIES.toReversed().map(
          ({ field, tone }) =>
            html`<div class=${tone}>
              <dt>${field}</dt>
              <dd>${number(sum(fleet.activity, field))}</dd>
            </div>`,
        )}
      </dl>
      <activity-chart
        role="img"
        aria-label="Attempts over the last ${shown}"
        .overview=${fleet}
      ></activity-chart>
    </div>`;
  return card('Activity', body ?? LOADING, periods);
}

const countColumn = (title, countOf, state, tone) => ({
  title,
  kind: 'number',
  cell: (queue) =>
    html`<a href=${tasksHref({ queue: queue.name, state })}
      >${count(countOf(queue), tone)}</a
    >`,
});

const QUEUE_COLUMNS = [
  {
    title: 'Queue',
    kind: 'lead',
    cell: ({ name, paused, workers, waiting, delayed, running }) =>
      html`<a href=${tasksHref({ queue: name })}>${name}</a>
        ${paused ? badge('paused', 'warn') : nothing}
        ${workers === 0 && waiting + delayed + running > 0 ? badge('no worker', 'bad') : nothing}`,
  },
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
  {
    head: html`<span class="unseen">Action</span>`,
    kind: 'action',
    cell: (queue) => {
      const verb = queue.paused ? 'Resume' : 'Pause';
      return html`<button
        aria-label="${verb} ${queue.name}"
        @click=${() => togglePause(queue)}
      >
        ${verb}
      </button>`;
    },
  },
];

const queuesCard = (queues) =>
  card(
    'Queues',
    table(queues, ({ name }) => name, QUEUE_COLUMNS, 'There are no queues.'),
  );
