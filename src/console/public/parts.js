// What several views show.
import { dateTime, number, relative } from './format.js';
import { html, nothing, repeat } from './lit.js';
import { hrefOf, taskHref } from './route.js';

export const NONE = html`<span class="faint">–</span>`;
export const LOADING = html`<p class="empty loading">Loading…</p>`;

const TONES = { running: 'busy', succeeded: 'good', failed: 'bad' };

/** `tone` is good, busy, warn or bad. A task's state has its own. */
export const badge = (text, tone = TONES[text] ?? '') =>
  html`<span class="badge ${tone}">${text}</span>`;

export const time = (at) =>
  at
    ? html`<time datetime=${new Date(at).toISOString()} title=${dateTime(at)}
        >${relative(at)}</time
      >`
    : NONE;

export const count = (value, tone = '') =>
  html`<span class=${value ? tone : 'faint'}>${number(value)}</span>`;

export const taskLink = (id) =>
  html`<a class="id" href=${taskHref(id)}>${id}</a>`;

export const empty = (text) => html`<p class="empty">${text}</p>`;

export const card = (title, body, aside) =>
  html` <section class="card" aria-label=${title}>
    <header>
      <h2>${title}</h2>
      ${aside}
    </header>
    ${body}
  </section>`;

/**
 * Each column has a `title`, a `cell(row)` and perhaps a `kind`, which is its class. Rows keep their
 * elements by `keyOf`, so that an update moves neither the focus nor a button's meaning.
 */
export function table(rows, keyOf, columns, whenEmpty) {
  if (!rows) return LOADING;
  if (rows.length === 0) return empty(whenEmpty);
  return html` <div class="table">
    <table>
      <thead>
        <tr>
          ${columns.map(({ title, head, kind }) => html`<th class=${kind ?? nothing}>${head ?? title}</th>`)}
        </tr>
      </thead>
      <tbody>
        ${repeat(
          rows,
          keyOf,
          (row) =>
            html`<tr>
              ${columns.map(({ title, kind, cell }) => html`<td class=${kind ?? nothing} data-title=${title ?? nothing}>${cell(row)}</td>`)}
            </tr>`,
        )}
      </tbody>
    </table>
  </div>`;
}

export const TASK_COLUMNS = [
  {
    title: 'Task',
    kind: 'lead',
    cell: ({ id, name }) =>
      html`<a href=${taskHref(id)}>${name}</a><small class="id">${id}</small>`,
  },
  { title: 'State', cell: ({ state }) => badge(state) },
  { title: 'Queue', cell: ({ queue }) => queue },
  {
    title: 'Attempts',
    kind: 'number',
    cell: ({ attempts }) => count(attempts),
  },
  { title: 'Created', cell: ({ createdAt }) => time(createdAt) },
  {
    title: 'Last error',
    kind: 'wide',
    cell: ({ error }) =>
      error ? html`${error.name}<small>${error.message}</small>` : nothing,
  },
];

/** The links between the pages of a list. */
export function pager(page, { path, query }) {
  if (!page?.metadata.total) return nothing;
  const { skip, take, total } = page.metadata;
  const link = (text, to, possible) =>
    html`<a
      class="button"
      href=${possible ? hrefOf(path, { ...query, skip: to }) : nothing}
      >${text}</a
    >`;
  return html` <nav class="pager" aria-label="Pages">
    <span
      >${number(Math.min(skip + 1, total))}–${number(Math.min(skip + take, total))}
      of ${number(total)}</span
    >
    ${link('Previous', Math.max(0, Math.min(skip, total) - take), skip > 0)}
    ${link('Next', skip + take, skip + take < total)}
  </nav>`;
}

/** `parts` maps tones to amounts, which fill the bar up to `total`. */
export const meter = (parts, total, label) =>
  html` <div class="meter" role="img" aria-label=${label}>
    ${Object.entries(parts).map(([tone, amount]) => html`<i class=${tone} style="width: ${(100 * amount) / (total || 1)}%"></i>`)}
  </div>`;
