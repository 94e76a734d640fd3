// The frame around the views. A view has `load(route)`, which names its requests, and
// `render(data, route)`. Any change draws the whole page again, and lit-html updates only what differs.
import { caller, loadCaller } from './caller.js';
import { clock } from './format.js';
import { html, keyed, nothing, render } from './lit.js';
import { follow, live, refresh } from './live.js';
import { noticesView } from './notices.js';
import { badge } from './parts.js';
import { currentRoute } from './route.js';
import { searchBox } from './search.js';
import { failures } from './views/failures.js';
import { overview } from './views/overview.js';
import { queue } from './views/queue.js';
import { schedules } from './views/schedules.js';
import { task } from './views/task.js';
import { tasks } from './views/tasks.js';

const EVERY_MS = 3000;
const ICON = new URL('icon.svg', import.meta.url).href;
/** The views in the menu, by the first part of their path. */
const PAGES = new Map([
  ['', overview],
  ['failures', failures],
  ['tasks', tasks],
  ['schedules', schedules],
]);
/** The views of one thing, such as #/tasks/<id>. */
const ITEM_PAGES = new Map([
  ['tasks', task],
  ['queues', queue],
]);

let route;
let view;

function navigate() {
  const before = route;
  route = currentRoute();
  view = (route.id ? ITEM_PAGES : PAGES).get(route.page) ?? overview;
  const samePage = before?.path === route.path;
  document.title = `${view.title} · Console`;
  const load = () => ({
    ...view.load(route),
    ...(!caller && { caller: loadCaller() }),
  });
  follow(load, view.everyMs ?? EVERY_MS, samePage);
  draw();
  if (!before || samePage) return;
  focusMain();
  scrollTo(0, 0);
}

const focusMain = () =>
  document.querySelector('main').focus({ preventScroll: true });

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
        <a class="brand" href="#/"><img src=${ICON} alt="" />Console</a>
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
        ${searchBox()}
        ${caller && !caller.mayAct ? badge('read-only') : nothing}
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

addEventListener('hashchange', navigate);
addEventListener('redraw', draw);
navigate();
