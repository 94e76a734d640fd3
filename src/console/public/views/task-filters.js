// The form above the list of tasks. It only changes the URL, and the list follows the URL.
import { html, nothing } from '../lit.js';
import { redraw } from '../live.js';
import { switcher } from '../parts.js';
import { currentRoute, go, tasksHref } from '../route.js';

/** The choices of state, each with the filter that it sets. */
const STATES = {
  all: {},
  unfinished: { unfinished: true },
  queued: { state: 'queued' },
  running: { state: 'running' },
  succeeded: { state: 'succeeded' },
  failed: { state: 'failed' },
  cancelled: { state: 'cancelled' },
};
/** The filters that the search box chooses between. */
const SEARCHES = {
  tag: 'tag',
  text: 'payload',
  correlationId: 'correlation id',
};
const FLAGS = ['unfinished', 'noTenant'];
/** On a phone the fields start folded, or they would fill its screen. */
const roomy = matchMedia('(width > 760px)');
roomy.addEventListener('change', redraw);

/** Each text filter's label, and how to read its value from a listed task to suggest it. */
const FIELDS = {
  name: ['Name', (task) => task.name],
  queue: ['Queue', (task) => task.queue],
  error: ['Error', (task) => task.error?.name],
  tenant: ['Tenant', (task) => task.caller.tenant],
  tag: ['Tag', (task) => task.tags],
  text: ['Payload contains'],
  correlationId: ['Correlation id'],
  batch: ['Batch'],
};

/** The filter that a URL's query stands for, in the form that the list and the bulk actions both take. */
export const filterOf = (query) =>
  Object.fromEntries(
    Object.entries(query).flatMap(([key, value]) => {
      if (FLAGS.includes(key)) return value === 'true' ? [[key, true]] : [];
      const known = ['state', 'since', 'cause', ...Object.keys(FIELDS)];
      return known.includes(key) ? [[key, value]] : [];
    }),
  );

/** As `<input type="datetime-local">` writes it. */
function localTime(time) {
  const date = new Date(time);
  return (
    new Date(date - date.getTimezoneOffset() * 60_000).toJSON()?.slice(0, 16) ??
    ''
  );
}

function stateSwitch({ state, unfinished, ...others }) {
  const chosen = state ?? (unfinished ? 'unfinished' : 'all');
  return switcher(
    'State',
    Object.entries(STATES).map(([text, filter]) => ({
      text,
      href: tasksHref({ ...others, ...filter }),
      current: text === chosen,
    })),
  );
}

/** Shows what the search box took its text for, and offers to take it for something else. */
function searchSwitch(filter) {
  const used = Object.keys(SEARCHES).filter((key) => filter[key]);
  if (used.length !== 1) return nothing;
  const { [used[0]]: value, ...others } = filter;
  return html`<div class="searched">
    <p>Searched for <strong>${value}</strong> by</p>
    ${switcher(
      'Search by',
      Object.entries(SEARCHES).map(([key, text]) => ({
        text,
        href: tasksHref({ ...others, [key]: value }),
        current: key === used[0],
      })),
    )}
  </div>`;
}

/** The filters that only a link from another view sets. They have no field, and can only be removed. */
function chips(filter) {
  const chip = (key, text) =>
    filter[key]
      ? html`<p class="chip">
          ${text}
          <a
            href=${tasksHref({ ...filter, [key]: undefined })}
            aria-label="Remove the filter: ${text}"
            >×</a
          >
        </p>`
      : nothing;
  return [
    chip('cause', `Cause: ${filter.cause}`),
    chip('noTenant', 'No tenant'),
  ];
}

export function filterForm(filter, tasks) {
  const set = (key, value) => {
    // Going back removes a half-edited field, which fires its change event on another view.
    const { page, id } = currentRoute();
    if (page !== 'tasks' || id) return;
    const noTenant = filter.noTenant && key !== 'tenant';
    go(tasksHref({ ...filter, noTenant, [key]: value }));
  };
  // Each key press fires a change. A half-typed time is ignored, or the redraw would empty the field.
  const setSince = ({ target }) =>
    target.validity.valid && set('since', new Date(target.value).toJSON());
  const more = Object.keys(filter).filter(
    (key) => key in FIELDS || key === 'since',
  ).length;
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
        ${[...new Set(tasks.flatMap(valueOf))]
          .filter(Boolean)
          .sort((a, b) => a.localeCompare(b))
          .map((value) => html`<option value=${value}></option>`)}
      </datalist>
    </label>`;
  return html`<div class="filters" role="group" aria-label="Filters">
    <div class="heading">
      ${stateSwitch(filter)}
      ${Object.keys(filter).length > 0 ? html`<a href="#/tasks">Clear the filters</a>` : nothing}
    </div>
    ${searchSwitch(filter)} ${chips(filter)}
    <details ?open=${roomy.matches}>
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
