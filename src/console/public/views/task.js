import { ACTIONS, changeOne, runNow } from '../actions.js';
import { get, taskPath } from '../api.js';
import { forOperators } from '../caller.js';
import { dateTime, number, relative } from '../format.js';
import { html, nothing } from '../lit.js';
import {
  badge,
  card,
  json,
  LOADING,
  meter,
  table,
  taskLink,
} from '../parts.js';
import { queueHref, tasksHref } from '../route.js';
import { attemptsCard } from './attempts.js';
import { isUndone, stepsCard } from './steps.js';
import { TASK_COLUMNS } from './task-columns.js';
import { actionsCard, callerCard, detailsCard } from './task-facts.js';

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
            ${forOperators(buttons(task))}
          </div>
          ${task.waitingFor.map((wait) => waitCallout(wait, task.queue))}
          <div class="pair uneven">
            <div>
              ${progressCard(task)}
              ${task.isBatch ? membersCard(task, members) : [attemptsCard(task), stepsCard(task), dataCard('Payload', task.payload)]}
              ${chunksCard(task.chunks)}
              ${task.result === null ? nothing : dataCard('Result', task.result)}
            </div>
            <div>
              ${actionsCard(task.actions)} ${detailsCard(task)}
              ${callerCard(task.caller)}
            </div>
          </div>`
      : LOADING,
};

const actionButton = (action, task) =>
  html`<button
    class=${action === 'retry' ? 'primary' : nothing}
    @click=${() => changeOne(action, task)}
  >
    ${ACTIONS[action].verb}
  </button>`;

function buttons(task) {
  const applies = (action) => ACTIONS[action].states.includes(task.state);
  // Retry and Cancel are one element, so that the focus stays on it as the task changes state.
  const main = isUndone(task) ? undefined : ['retry', 'cancel'].find(applies);
  return html`<div class="buttons">
    ${task.waitingFor.some((wait) => wait.for === 'time') ? html`<button class="primary" @click=${() => runNow(task)}>Run now</button>` : nothing}
    ${main ? actionButton(main, task) : nothing}
    ${applies('delete') ? actionButton('delete', task) : nothing}
  </div>`;
}

/** The waits that only a person can end. The others end by themselves. */
const WAIT_TONES = { paused: 'warn', noWorker: 'bad', release: 'bad' };
/** The waits whose cause is the task's queue. */
const QUEUE_WAITS = [
  'paused',
  'noWorker',
  'concurrency',
  'rateLimit',
  'worker',
];

const waitCallout = ({ for: what, message, until, tasks = [] }, queue) =>
  html` <p class="callout ${WAIT_TONES[what] ?? 'busy'}">
    <strong>${message}.</strong>
    ${until ? `Until ${dateTime(until)} (${relative(until)}).` : nothing}
    ${tasks.length > 0 ? html`It waits for ${tasks.map((id) => html`${taskLink(id)} `)}` : nothing}
    ${QUEUE_WAITS.includes(what) ? html`<a href=${queueHref(queue)}>Show the queue</a>` : nothing}
  </p>`;

const dataCard = (title, value) =>
  card(title, html`<div class="body">${json(value)}</div>`);

/** What the task passed to `emit`, one chunk a line. */
function chunksCard(chunks) {
  if (!chunks?.total) return nothing;
  const { total, last } = chunks;
  const lines = last.map((chunk) => JSON.stringify(chunk)).join('\n');
  return card(
    'Emitted chunks',
    html`<div class="body"><pre tabindex="0">${lines}</pre></div>`,
    html`<small
      >${total > last.length ? `The last ${last.length} of ${number(total)}` : number(total)}</small
    >`,
  );
}

/** A task may report any value as its progress. A batch's counts and `{ done, total }` also get a bar. */
function progressCard({ isBatch, progress }) {
  if (progress === null || progress === undefined) return nothing;
  const { total, done, succeeded, failed, cancelled } = progress;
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
      TASK_COLUMNS.filter(
        ({ title }) => !['Tenant', 'Queue', 'Created'].includes(title),
      ),
      'It has no members.',
    ),
    html`<span>
      ${progress?.failed ? html`<a href=${tasksHref({ batch: id, state: 'failed' })}>The failed</a> ·` : nothing}
      <a href=${tasksHref({ batch: id })}>All members</a>
    </span>`,
  );
