import { batchWarning, changeMany } from '../actions.js';
import { get } from '../api.js';
import { forOperators } from '../caller.js';
import { number } from '../format.js';
import { html, nothing, repeat } from '../lit.js';
import { notify } from '../notices.js';
import { empty, LOADING, time } from '../parts.js';
import { taskHref, tasksHref } from '../route.js';

/** The server lists only the largest groups. */
export const LISTED_GROUPS = 100;

export const failures = {
  title: 'Failures',
  load: () => ({ groups: get('/v1/tasks/failures') }),
  render: ({ groups }) =>
    html` <div class="heading">
        <div>
          <h1>Failures</h1>
          <p>
            Tasks that will not run again by themselves, by name and cause. In a
            cause, # stands for an id or a number.
            ${groups?.length >= LISTED_GROUPS ? html`Only the ${LISTED_GROUPS} largest groups are listed. <a href=${tasksHref({ state: 'failed' })}>List every failed task</a>.` : nothing}
          </p>
        </div>
        ${groups?.length > 1 ? forOperators(html`<button @click=${retryEverything}>Retry every group</button>`) : nothing}
      </div>
      <section class="card">
        ${!groups ? LOADING : groups.length > 0 ? failureGroups(groups) : empty('There are no failed tasks.')}
      </section>`,
};

/** The server lists only the largest groups, so their sum may be less than what is retried. */
async function retryEverything() {
  const filter = { state: 'failed' };
  try {
    const { metadata } = await get('/v1/tasks', { ...filter, take: 1 });
    await changeMany(
      'retry',
      filter,
      metadata.total,
      'These are all the failed tasks.',
    );
  } catch ({ message }) {
    notify({ tone: 'bad', text: message });
  }
}

export const failureGroups = (groups) =>
  html` <ul class="groups">
    ${repeat(groups, ({ name, error, cause }) => JSON.stringify([name, error, cause]), failureGroup)}
  </ul>`;

function failureGroup(group) {
  const { name, error, cause, count, sample } = group;
  const filter = { state: 'failed', name, error, cause };
  const latest = sample.error?.message;
  const retry = () =>
    changeMany(
      'retry',
      filter,
      count,
      `These are all of ${name} that failed with ${error}: “${cause}”. ${batchWarning([group])}`,
    );
  return html`<li>
    <strong class="total">${number(count)}</strong>
    <div>
      <h3>
        <a href=${tasksHref(filter)}>${name}</a>
        <code class="bad">${error}</code>
      </h3>
      <p class="message">${count === 1 ? latest || cause : cause}</p>
      ${count > 1 && latest && latest !== cause ? html`<small class="message">Latest: ${latest}</small>` : nothing}
      <small>
        ${count === 1 ? html`Failed ${time(group.lastFailedAt)}` : html`First failed ${time(group.firstFailedAt)}, last ${time(group.lastFailedAt)}`}
        ·
        <a href=${taskHref(sample.id)}
          >Open the ${count === 1 ? 'task' : 'latest'}</a
        >
      </small>
    </div>
    ${forOperators(
      html`<button
        class="primary"
        aria-label="Retry all of ${name} with ${error}: ${cause}"
        @click=${retry}
      >
        Retry all
      </button>`,
    )}
  </li>`;
}
