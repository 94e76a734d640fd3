import { changeMany } from '../actions.js';
import { get } from '../api.js';
import { number, plural, sum } from '../format.js';
import { html, repeat } from '../lit.js';
import { empty, LOADING, time } from '../parts.js';
import { taskHref, tasksHref } from '../route.js';

export const failures = {
  title: 'Failures',
  load: () => ({ groups: get('/v1/tasks/failures') }),
  render: ({ groups }) =>
    html` <div class="heading">
        <div>
          <h1>Failures</h1>
          <p>Tasks that will not run again by themselves, by name and error.</p>
        </div>
        ${groups?.length > 1 ? retryEverything(groups) : ''}
      </div>
      <section class="card">
        ${!groups ? LOADING : groups.length > 0 ? failureGroups(groups) : empty('There are no failed tasks.')}
      </section>`,
};

function retryEverything(groups) {
  const total = sum(groups, 'count');
  const retry = () =>
    changeMany(
      'retry',
      { state: 'failed' },
      total,
      'These are all the failed tasks.',
    );
  return html`<button @click=${retry}>
    Retry all ${plural(total, 'task')}
  </button>`;
}

export const failureGroups = (groups) =>
  html` <ul class="groups">
    ${repeat(groups, ({ name, error }) => `${name}\n${error}`, failureGroup)}
  </ul>`;

function failureGroup({ name, error, count, sample }) {
  const filter = { state: 'failed', name, error };
  const retry = () =>
    changeMany(
      'retry',
      filter,
      count,
      `These are all of ${name} that failed with ${error}.`,
    );
  return html`<li>
    <strong class="total">${number(count)}</strong>
    <div>
      <h3>
        <a href=${tasksHref(filter)}>${name}</a>
        <code class="bad">${error}</code>
      </h3>
      <p class="message">${sample.error?.message}</p>
      <small
        >Last failed ${time(sample.finishedAt)} ·
        <a href=${taskHref(sample.id)}>Open the sample</a></small
      >
    </div>
    <button
      class="primary"
      aria-label="Retry all of ${name} with ${error}"
      @click=${retry}
    >
      Retry all
    </button>
  </li>`;
}
