// The form above the list of tasks. It only writes to the URL, and the list follows that.
import { html, nothing } from '../lit.js';
import { currentRoute, go, tasksHref } from '../route.js';

const STATES = ['queued', 'running', 'succeeded', 'failed', 'cancelled'];
/** On a phone the fields start folded, or they would fill its screen. */
const ROOMY = innerWidth > 760;

/** Each text filter's label, and where a task has its value, for suggestions. */
const FIELDS = {
  name: ['Name', (task) => task.name],
  queue: ['Queue', (task) => task.queue],
  error: ['Error', (task) => task.error?.name],
  tenant: ['Tenant', (task) => task.caller.tenant],
  correlationId: ['Correlation id'],
  batch: ['Batch'],
};

export const filterOf = (query) =>
  Object.fromEntries(
    Object.entries(query).filter(([key]) =>
      ['state', 'since', ...Object.keys(FIELDS)].includes(key),
    ),
  );

/** As `<input type="datetime-local">` writes it. */
function localTime(time) {
  const date = new Date(time);
  return (
    new Date(date - date.getTimezoneOffset() * 60_000).toJSON()?.slice(0, 16) ??
    ''
  );
}

export function filterForm(filter, tasks) {
  const set = (key, value) => {
    // A field that is being edited also changes as it is removed, when the browser has gone back.
    const { page, id } = currentRoute();
    if (page === 'tasks' && !id) go(tasksHref({ ...filter, [key]: value }));
  };
  // Each key that is typed is a change, and a time that is half typed must not empty the field.
  const setSince = ({ target }) =>
    target.validity.valid && set('since', new Date(target.value).toJSON());
  const more = Object.keys(filter).filter((key) => key !== 'state').length;
  const field = ([key, [label, valueOf = () => '']]) =>
    html`<label>
      ${label}
      <input
        list="${key}-values"
        maxlength="255"
        autocomplete="off"
        autocapitalize="off"
        .value=${filter[key] ?? ''}
        @change=${({ target }) => set(key, target.value.trim())}
      />
      <datalist id="${key}-values">
        ${[...new Set(tasks.map(valueOf))]
          .filter(Boolean)
          .sort((a, b) => a.localeCompare(b))
          .map((value) => html`<option value=${value}></option>`)}
      </datalist>
    </label>`;
  return html`<div class="filters" role="group" aria-label="Filters">
    <div class="heading">
      <nav class="switch" aria-label="State">
        ${[undefined, ...STATES].map(
          (state) =>
            html`<a
              href=${tasksHref({ ...filter, state })}
              aria-current=${state === filter.state ? 'true' : nothing}
              >${state ?? 'all'}</a
            >`,
        )}
      </nav>
      ${Object.keys(filter).length > 0 ? html`<a href="#/tasks">Clear the filters</a>` : nothing}
    </div>
    <details ?open=${ROOMY}>
      <summary>More filters${more > 0 ? ` (${more} set)` : nothing}</summary>
      <div class="fields">
        ${Object.entries(FIELDS).map(field)}
        <label>
          Created since
          <input
            type="datetime-local"
            min="1970-01-01T00:00"
            max="9999-12-31T23:59"
            .value=${localTime(filter.since)}
            @change=${setSince}
          />
        </label>
      </div>
    </details>
  </div>`;
}
