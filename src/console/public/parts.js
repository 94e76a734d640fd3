// What several views show.
import { caller } from './caller.js';
import { dateTime, number, relative } from './format.js';
import { html, nothing, repeat } from './lit.js';
import { hrefOf, taskHref, tasksHref } from './route.js';

export const NONE = html`<span class="faint">–</span>`;
export const LOADING = html`<p class="empty loading">Loading…</p>`;

const TONES = { running: 'busy', succeeded: 'good', failed: 'bad' };

/** `tone` is good, busy, warn or bad. Without one, a task's state gets the tone of that state. */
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

/** A link to the tasks whose `key` has this value, or `undefined` if there is no value. */
export const filterLink = (key, value) =>
  value ? html`<a href=${tasksHref({ [key]: value })}>${value}</a>` : undefined;

export const tagLinks = (tags) =>
  tags.map(
    (tag) => html`<a class="tag" href=${tasksHref({ tag })}>${tag}</a> `,
  );

/** Who did something. An action without a subject came from the application's own code. */
export const actor = (subject) =>
  subject === null ? 'the application' : html`<strong>${subject}</strong>`;

/** `result` is the status of a call's reply, or else the name of its error. */
export const toneOfResult = (result) =>
  /^([123]|OK$)/.test(result)
    ? 'good'
    : /^4|Cancelled/.test(result)
      ? 'warn'
      : 'bad';

export const json = (value) =>
  html`<pre tabindex="0">${JSON.stringify(value ?? null, null, 2)}</pre>`;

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

/** The column for each row's button, as a list to spread into the columns. For a viewer it is empty. */
export const actionColumn = (cell) =>
  caller?.mayAct
    ? [{ head: html`<span class="unseen">Action</span>`, kind: 'action', cell }]
    : [];

/** A row of links of which one is current. Each choice has a `text`, an `href` and `current`. */
export const switcher = (label, choices) =>
  html`<nav class="switch" aria-label=${label}>
    ${choices.map(({ text, href, current }) => html`<a href=${href} aria-current=${current ? 'true' : nothing}>${text}</a>`)}
  </nav>`;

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
