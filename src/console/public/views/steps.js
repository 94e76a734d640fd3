// A task's steps and sleeps, each with its result and its undo task.
import { clock, dateTime, duration, relative } from '../format.js';
import { html, nothing, repeat } from '../lit.js';
import { badge, card, json } from '../parts.js';
import { taskHref } from '../route.js';

/** Once an undo has started, the server refuses to retry the task. */
export const isUndone = ({ steps }) =>
  steps.some(({ undoTaskId }) => undoTaskId);

function stepBadge({ state, sleepsUntil }, taskState) {
  if (state === 'finished') return badge('finished', 'good');
  if (sleepsUntil && taskState === 'queued') return badge('sleeping', 'busy');
  return badge('unfinished', taskState === 'running' ? 'busy' : 'warn');
}

function remark({ state, sleepsUntil }, taskState) {
  if (state === 'finished' || taskState === 'running') return nothing;
  return html`<p>
    <small
      >${sleepsUntil ? `A sleep until ${dateTime(sleepsUntil)} (${relative(sleepsUntil)}).` : 'The step failed or was cut short. Its effect may or may not have happened.'}</small
    >
  </p>`;
}

function stepRow(step, taskState) {
  const { name, startedAt, finishedAt, result, undoTaskId, undoState } = step;
  const took = finishedAt
    ? ` · ${duration(new Date(finishedAt) - new Date(startedAt))}`
    : '';
  return html`<li>
    <div class="step">
      <strong>${name}</strong>
      ${stepBadge(step, taskState)}
      ${undoTaskId ? html`<span><a href=${taskHref(undoTaskId)} aria-label="Undo task of ${name}">Undo task</a> ${undoState ? badge(undoState) : nothing}</span>` : nothing}
      <small title=${dateTime(startedAt)}>${clock(startedAt)}${took}</small>
    </div>
    ${remark(step, taskState)}
    ${
      result === null || result === undefined
        ? nothing
        : html`<details>
            <summary><small>Result</small></summary>
            ${json(result)}
          </details>`
    }
  </li>`;
}

export function stepsCard(task) {
  if (task.steps.length === 0) return nothing;
  return card(
    'Steps',
    html`<ol class="rows">
      ${repeat(
        task.steps,
        ({ name }) => name,
        (step) => stepRow(step, task.state),
      )}
    </ol>`,
    isUndone(task)
      ? html`<small>The undo has started, so the task cannot be retried</small>`
      : nothing,
  );
}
