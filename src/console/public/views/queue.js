// One queue: its counts, who paused it, and whose tasks fill it.
import { get, queuePath } from '../api.js';
import { number, plural, sum } from '../format.js';
import { html, nothing } from '../lit.js';
import { actor, card, LOADING, meter, table, time } from '../parts.js';
import { tasksHref } from '../route.js';
import {
  COUNT_COLUMNS,
  lacksWorker,
  pauseButton,
  queueBadges,
} from './queue-table.js';

export const queue = {
  title: 'Queue',
  // The server reads every unfinished task of the queue to count its backlog.
  everyMs: 10_000,
  load: ({ id }) => ({
    queue: get('/v1/queues').then((all) => all.find(({ name }) => name === id)),
    backlog: get(`${queuePath(id)}/backlog`),
  }),
  render: ({ queue, backlog }) =>
    queue
      ? html`<div class="heading">
            <div>
              <h1>${queue.name} ${queueBadges(queue)}</h1>
              <p>
                A queue with ${plural(queue.workers, 'live worker')}.
                ${queue.paused ? nothing : lastAction(queue)}
              </p>
            </div>
            ${pauseButton(queue)}
          </div>
          ${callouts(queue)}
          ${card(
            'Tasks',
            table([queue], ({ name }) => name, COUNT_COLUMNS),
            html`<a href=${tasksHref({ queue: queue.name })}>List them all</a>`,
          )}
          <div class="pair">
            ${backlogCard(BY_TENANT, queue, backlog)}
            ${backlogCard(BY_NAME, queue, backlog)}
          </div>`
      : LOADING,
};

const lastAction = ({ paused, lastAction: last }) =>
  last?.action === (paused ? 'pause' : 'resume')
    ? html`${paused ? 'Paused' : 'Resumed'} by ${actor(last.by)},
      ${time(last.at)}.`
    : nothing;

const callouts = (queue) => [
  queue.paused
    ? html`<p class="callout warn">
        <strong>No task starts until the queue is resumed.</strong>
        ${lastAction(queue)}
      </p>`
    : nothing,
  lacksWorker(queue)
    ? html`<p class="callout bad">
        <strong>No live worker takes tasks from this queue.</strong> Start one
        whose <code>TASK_QUEUES</code> is unset or names the queue.
      </p>`
    : nothing,
];

const BY_TENANT = {
  title: 'Tenant',
  field: 'byTenant',
  labelOf: ({ tenant }) => tenant ?? html`<em>No tenant</em>`,
  filterOf: ({ tenant }) => (tenant === null ? { noTenant: true } : { tenant }),
};

const BY_NAME = {
  title: 'Task',
  field: 'byName',
  labelOf: ({ name }) => name,
  filterOf: ({ name }) => ({ name }),
};

function backlogCard({ title, field, labelOf, filterOf }, queue, backlog) {
  const { total, [field]: rows } = backlog ?? {};
  const hrefOf = (row) =>
    tasksHref({ queue: queue.name, unfinished: true, ...filterOf(row) });
  const share = ({ count }) =>
    meter({ busy: count }, total, `${Math.round((100 * count) / total)}%`);
  const columns = [
    {
      title,
      kind: 'lead wide',
      cell: (row) => html`<a href=${hrefOf(row)}>${labelOf(row)}</a>`,
    },
    { title: 'Share', kind: 'share', cell: share },
    { title: 'Tasks', kind: 'number', cell: ({ count }) => number(count) },
  ];
  // The server lists only the largest groups.
  const unlisted = rows ? total - sum(rows, 'count') : 0;
  return card(
    `Unfinished by ${title.toLowerCase()}`,
    table(rows, hrefOf, columns, 'No task is queued or running.'),
    rows &&
      html`<small>
        ${plural(total, 'task')}${unlisted > 0 ? `, ${number(unlisted)} of them in smaller groups that are not listed` : nothing}
      </small>`,
  );
}
