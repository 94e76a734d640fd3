import { ACTIONS, changeOne, runNow } from '../actions.js';
import { get, taskPath } from '../api.js';
import { dateTime, number, relative } from '../format.js';
import { html, nothing } from '../lit.js';
import {
  badge,
  card,
  LOADING,
  meter,
  table,
  TASK_COLUMNS,
  taskLink,
} from '../parts.js';
import { tasksHref } from '../route.js';
import { attemptsCard } from './attempts.js';

const MEMBERS_SHOWN = 10;

export const task = {
  title: 'Task',
  everyMs: 1000,
  load: ({ id }) => {
    const details = get(`${taskPath(id)}/details`);
    const members = details.then(
      ({ isBatch }) =>
        isBatch && get('/v1/tasks', { batch: id, take: MEMBERS_SHOWN }),
    );
    return { task: details, members };
  },
  render: ({ task, members }) =>
    task
      ? html` <div class="heading">
            <div>
              <h1>${task.name} ${badge(task.state)}</h1>
              <p class="id">${task.id}</p>
            </div>
            <div class="buttons">${buttons(task)}</div>
          </div>
          ${task.waitingFor.map(wait)}
          <div class="pair uneven">
            <div>
              ${progressCard(task)}
              ${task.isBatch ? membersCard(task, members) : [attemptsCard(task), dataCard('Payload', task.payload)]}
              ${task.result === null ? nothing : dataCard('Result', task.result)}
            </div>
            <div>${factsCard(task)} ${callerCard(task.caller)}</div>
          </div>`
      : LOADING,
};

/** One button either retries or cancels, so that the focus stays on it as the task moves on. */
function buttons(task) {
  const action = ['retry', 'cancel'].find((name) =>
    ACTIONS[name].states.includes(task.state),
  );
  return html` ${
    task.waitingFor.some((wait) => wait.for === 'time')
      ? html`<button class="primary" @click=${() => runNow(task)}>
          Run now
        </button>`
      : nothing
  }
  ${
    action
      ? html`<button
          class=${action === 'retry' ? 'primary' : nothing}
          @click=${() => changeOne(action, task)}
        >
          ${ACTIONS[action].verb}
        </button>`
      : nothing
  }`;
}

const wait = ({ for: what, message, until, tasks = [] }) =>
  html` <p class="callout ${what === 'paused' ? 'warn' : 'busy'}">
    <strong>${message}.</strong>
    ${until ? `Until ${dateTime(until)} (${relative(until)}).` : nothing}
    ${tasks.map((id) => html`${taskLink(id)} `)}
    ${what === 'paused' ? html`<a href="#/">Show the queues</a>` : nothing}
  </p>`;

const json = (value) =>
  html`<pre tabindex="0">${JSON.stringify(value ?? null, null, 2)}</pre>`;

const dataCard = (title, value) =>
  card(title, html`<div class="body">${json(value)}</div>`);

/** Progress is any value. A batch's counts, and `{ done, total }`, also get a bar. */
function progressCard({ isBatch, progress }) {
  if (progress === null || progress === undefined) return nothing;
  const { total, done, succeeded, failed, cancelled } = Object(progress);
  if (isBatch) {
    const text = `${number(succeeded)} of ${number(total)} succeeded, ${number(failed)} failed, ${number(cancelled)} cancelled`;
    const bar = meter(
      { good: succeeded, bad: failed, faint: cancelled },
      total,
      text,
    );
    return card(
      'Progress',
      html`<div class="body">
        ${bar}
        <p>${text}</p>
      </div>`,
    );
  }
  const bar =
    Number.isFinite(done) && Number.isFinite(total)
      ? meter({ busy: done }, total, `${done} of ${total}`)
      : nothing;
  return card(
    'Progress',
    html`<div class="body">${bar}${json(progress)}</div>`,
  );
}

const membersCard = ({ id, progress }, members) =>
  card(
    'Members',
    table(
      members?.data,
      (member) => member.id,
      TASK_COLUMNS.filter(({ title }) => !['Queue', 'Created'].includes(title)),
      'It has no members.',
    ),
    html`<span>
      ${progress?.failed ? html`<a href=${tasksHref({ batch: id, state: 'failed' })}>The failed</a> ·` : nothing}
      <a href=${tasksHref({ batch: id })}>All members</a>
    </span>`,
  );

/** Leaves out what has no value. */
const facts = (values) =>
  html`<dl class="facts">
    ${Object.entries(values).map(([term, value]) =>
      value
        ? html`<dt>${term}</dt>
            <dd>${value}</dd>`
        : nothing,
    )}
  </dl>`;

const filterLink = (key, value) =>
  value && html`<a href=${tasksHref({ [key]: value })}>${value}</a>`;

const moment = (at) =>
  at && html`${dateTime(at)}<small>${relative(at)}</small>`;

const factsCard = (task) =>
  card(
    'Details',
    facts({
      Name: filterLink('name', task.name),
      Queue: filterLink('queue', task.queue),
      Batch: task.batch && taskLink(task.batch),
      Priority: task.priority,
      Created: moment(task.createdAt),
      Due: task.runAt !== task.createdAt && moment(task.runAt),
      Started: moment(task.startedAt),
      Ended: moment(task.finishedAt),
      // A cancel, for one, ends a task with an error that no attempt had.
      Error:
        task.error &&
        html`${filterLink('error', task.error.name)}<small
            >${task.error.message}</small
          >`,
    }),
  );

const callerCard = ({ subject, roles, tenant, correlationId }) =>
  card(
    'Caller',
    facts({
      Subject: subject ?? 'Nobody was signed in',
      Roles: roles?.join(', '),
      Tenant: filterLink('tenant', tenant),
      'Correlation id': filterLink('correlationId', correlationId),
    }),
  );
