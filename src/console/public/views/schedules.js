import { runSchedule } from '../actions.js';
import { get } from '../api.js';
import { forOperators } from '../caller.js';
import { duration } from '../format.js';
import { html } from '../lit.js';
import { actionColumn, pager, table, time } from '../parts.js';
import { taskHref, tasksHref } from '../route.js';

const PAGE_SIZE = 50;

const COLUMNS = [
  {
    title: 'Task',
    kind: 'lead',
    cell: ({ name, key, tenant }) =>
      html`<a href=${tasksHref({ name })}>${name}</a>
        <small
          >${key === null ? 'Declared in code' : [key, tenant].filter(Boolean).join(' · ')}</small
        >`,
  },
  {
    title: 'Repeats',
    kind: 'wide',
    cell: ({ cron, timeZone, everyMs }) =>
      cron
        ? html`<code>${cron}</code><small>${timeZone}</small>`
        : `Every ${duration(everyMs)}`,
  },
  { title: 'Next run', cell: ({ nextRunAt }) => time(nextRunAt) },
  {
    title: 'Last run',
    cell: ({ lastRunAt, lastTaskId }) =>
      lastTaskId && lastRunAt
        ? html`<a href=${taskHref(lastTaskId)}>${time(lastRunAt)}</a>`
        : time(lastRunAt),
  },
];

const runButton = (schedule) =>
  html`<button
    aria-label="Run now: ${schedule.key ?? schedule.name}"
    @click=${() => runSchedule(schedule)}
  >
    Run now
  </button>`;

export const schedules = {
  title: 'Schedules',
  load: ({ query }) => ({
    page: get('/v1/schedules', { skip: query.skip ?? 0, take: PAGE_SIZE }),
  }),
  render: ({ page }, route) =>
    html` <div class="heading">
        <div>
          <h1>Schedules</h1>
          ${forOperators(html`<p>“Run now” adds one run, and leaves the schedule as it is.</p>`)}
        </div>
      </div>
      <section class="card">
        ${table(page?.data, ({ id }) => id, [...COLUMNS, ...actionColumn(runButton)], 'There are no schedules.')}
        ${pager(page, route)}
      </section>`,
};
