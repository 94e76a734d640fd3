// The frame around the views. A view has `load(route)`, which names its requests, and
// `render(data, route)`. Any change draws the whole page again, and lit-html touches what differs.
import { get, taskPath } from './api.js';
import { clock } from './format.js';
import { html, keyed, nothing, render } from './lit.js';
import { follow, live, refresh } from './live.js';
import { noticesView } from './notices.js';
import { badge } from './parts.js';
import { currentRoute, go, taskHref, tasksHref } from './route.js';
import { failures } from './views/failures.js';
import { overview } from './views/overview.js';
import { schedules } from './views/schedules.js';
import { task } from './views/task.js';
import { tasks } from './views/tasks.js';

const EVERY_MS = 3000;
const PAGES = new Map([
  ['', overview],
  ['failures', failures],
  ['tasks', tasks],
  ['schedules', schedules],
]);

let route;
let view;

function navigate() {
  const before = route;
  route = currentRoute();
  view =
    route.page === 'tasks' && route.id
      ? task
      : (PAGES.get(route.page) ?? overview);
  const samePage = before?.path === route.path;
  document.title = `${view.title} · Console`;
  follow(() => view.load(route), view.everyMs ?? EVERY_MS, samePage);
  draw();
  if (!before || samePage) return;
  focusMain();
  scrollTo(0, 0);
}

const focusMain = () =>
  document.querySelector('main').focus({ preventScroll: true });

/** An id opens its task. Anything else is taken for a correlation id. */
async function search(event) {
  event.preventDefault();
  const text = new FormData(event.target).get('text').trim();
  if (!text) return;
  event.target.reset();
  const found = await get(taskPath(text)).catch(() => undefined);
  go(found?.id ? taskHref(found.id) : tasksHref({ correlationId: text }));
}

function trouble({ error, updatedAt, data }) {
  if (!error) return nothing;
  const stale = updatedAt && Object.keys(data).length > 0;
  return html`<div class="trouble" role="alert">
    <p>
      <strong>${error.message}</strong>
      ${stale ? `What you see may be as old as ${clock(updatedAt)}.` : nothing}
    </p>
    <button @click=${refresh}>Try again</button>
  </div>`;
}

function draw() {
  const { error, data } = live;
  render(
    html` <button class="skip" @click=${focusMain}>Skip to the content</button>
      <header class="top">
        <a class="brand" href="#/"
          ><img src="/admin/console/icon.svg" alt="" />Console</a
        >
        <nav aria-label="Main">
          ${[...PAGES].map(
            ([page, { title }]) =>
              html`<a
                href="#/${page}"
                aria-current=${page === route.page ? 'page' : nothing}
                >${title}</a
              >`,
          )}
        </nav>
        <form role="search" @submit=${search}>
          <input
            name="text"
            type="search"
            maxlength="255"
            autocomplete="off"
            placeholder="Search by id"
            aria-label="Task id or correlation id"
            aria-keyshortcuts="/"
          />
          <kbd aria-hidden="true">/</kbd>
        </form>
        ${error?.away ? badge('away', 'bad') : error ? badge('not live', 'warn') : badge('live', 'good')}
      </header>
      ${trouble(live)}
      <main tabindex="-1" class=${error ? 'stale' : nothing}>
        ${keyed(route.path, view.render(data, route))}
      </main>
      ${noticesView()}`,
    document.body,
  );
}

addEventListener('keydown', (event) => {
  if (
    event.key !== '/' ||
    event.target.closest('input:not([type=checkbox]), select, dialog')
  )
    return;
  event.preventDefault();
  document.querySelector('[role=search] input').focus();
});
addEventListener('hashchange', navigate);
addEventListener('redraw', draw);
navigate();
