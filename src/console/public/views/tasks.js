import { ACTIONS, batchWarning, changeMany } from '../actions.js';
import { get } from '../api.js';
import { caller } from '../caller.js';
import { number, plural } from '../format.js';
import { html, nothing } from '../lit.js';
import { redraw } from '../live.js';
import { pager, table } from '../parts.js';
import { tasksHref } from '../route.js';
import { TASK_COLUMNS } from './task-columns.js';
import { filterForm, filterOf } from './task-filters.js';

const PAGE_SIZE = 50;
const anyOf = new Intl.ListFormat('en-GB', { type: 'disjunction' });

/** The ticked ids, of one page at most. */
const selected = new Set();
/** Whether the selection is every task that matches, beyond this page too. */
let everything = false;
/** The list on show. It stands still while there is a selection, so that no row slips away. */
let shown;

export const tasks = {
  title: 'Tasks',
  load: ({ query }) => {
    const filter = filterOf(query);
    const page = get('/v1/tasks', {
      ...filter,
      skip: query.skip ?? 0,
      take: PAGE_SIZE,
    });
    // The URL may change before the answer comes, so a list records what it was loaded for.
    return { list: page.then((list) => ({ ...list, query, filter })) };
  },
  render: ({ list: loaded }, route) => {
    // A search may take seconds. Meanwhile the rows of the previous filter must not pass for its result.
    const filter = filterOf(route.query);
    const list =
      loaded && tasksHref(loaded.filter) === tasksHref(filter)
        ? loaded
        : undefined;
    if (list?.query !== shown?.query) clearSelection();
    if (selected.size === 0) shown = list;
    const columns = caller?.mayAct
      ? [tickColumn(), ...TASK_COLUMNS]
      : TASK_COLUMNS;
    return html` <div class="heading"><h1>Tasks</h1></div>
      ${filterForm(filter, shown?.data ?? [])}
      <section class="card" aria-label="Tasks">
        <header class="selection">${shown ? selectionBar() : nothing}</header>
        ${table(shown?.data, ({ id }) => id, columns, 'No task matches.')}
        ${pager(shown, route)}
      </section>`;
  },
};

function clearSelection() {
  selected.clear();
  everything = false;
}

function select(rows, ticked) {
  for (const { id } of rows) selected[ticked ? 'add' : 'delete'](id);
  everything = false;
  redraw();
}

const tick = (label, rows) =>
  html`<input
    type="checkbox"
    aria-label=${label}
    .checked=${rows.length > 0 && rows.every(({ id }) => selected.has(id))}
    @change=${({ target }) => select(rows, target.checked)}
  />`;

const tickColumn = () => ({
  head: html`<span class="unseen">Selected</span>`,
  kind: 'tick',
  cell: (task) => tick(`Select ${task.name} ${task.id}`, [task]),
});

function selectionBar() {
  const {
    data,
    filter,
    metadata: { total },
  } = shown;
  if (!caller?.mayAct) return html`<p>${plural(total, 'task')}</p>`;
  const hasMore =
    !everything &&
    selected.size === data.length &&
    total > data.length &&
    data.length > 0;
  const widen = () => {
    everything = true;
    redraw();
  };
  // Each action applies to some states only. Without a state, its confirmation could give no count.
  const offer =
    filter.state || filter.unfinished
      ? html`<button class="link" @click=${widen}>
          Select all ${number(total)}
        </button>`
      : html`<span class="faint"
          >To select more than this page, choose a state.</span
        >`;
  return html` ${tick('Select this page', data)}
    <p>
      ${
        selected.size > 0
          ? html`<strong
                >${number(everything ? total : selected.size)} selected</strong
              >
              <span class="faint">The list stands still.</span>`
          : plural(total, 'task')
      }
      ${hasMore ? offer : nothing}
    </p>
    <div class="buttons">${Object.keys(ACTIONS).map(actionButton)}</div>`;
}

function actionButton(action) {
  const { states, verb } = ACTIONS[action];
  const { data, filter, metadata } = shown;
  const chosen = data.filter(
    ({ id, state }) => selected.has(id) && states.includes(state),
  );
  const ids = chosen.map(({ id }) => id);
  const count = everything && ids.length > 0 ? metadata.total : ids.length;
  const left = selected.size - ids.length;
  const scope = everything
    ? 'These are all that match the filters.'
    : left > 0
      ? `That leaves out ${number(left)} of the selection, which ${left === 1 ? 'is' : 'are'} not ${anyOf.format(states)}.`
      : '';
  const act = async () => {
    const warning = batchWarning(everything ? [filter] : chosen);
    if (
      await changeMany(
        action,
        everything ? filter : { ids },
        count,
        `${scope} ${warning}`,
      )
    )
      select(data, false);
  };
  return html`<button ?disabled=${count === 0} @click=${act}>
    ${verb}${count ? ` ${number(count)}` : ''}
  </button>`;
}
