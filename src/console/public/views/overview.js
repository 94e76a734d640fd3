import { get } from '../api.js';
import { SERIES } from '../chart.js';
import { number, plural, sum } from '../format.js';
import { html, nothing } from '../lit.js';
import { card, LOADING, switcher } from '../parts.js';
import { hrefOf } from '../route.js';
import { failureGroups, LISTED_GROUPS } from './failures.js';
import { clientsCard, isWorking, processesCard } from './fleet.js';
import { queuesCard } from './queue-table.js';

const MAX_GROUPS = 3;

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
    `${groups.length >= LISTED_GROUPS ? 'At least ' : ''}${plural(sum(groups, 'count'), 'failed task')}`,
    failureGroups(groups.slice(0, MAX_GROUPS)),
    groups.length > MAX_GROUPS
      ? html`<a href="#/failures">Show ${groups.length} groups</a>`
      : nothing,
  );

function activityCard(fleet, shown) {
  const periods = switcher(
    'Period',
    ['hour', 'day'].map((period) => ({
      text: `Last ${period}`,
      href: hrefOf('/', { period }),
      current: period === shown,
    })),
  );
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
