// The search box. It finds out what kind of thing was typed, and opens that task or that list.
import { get, taskPath } from './api.js';
import { html } from './lit.js';
import { redraw } from './live.js';
import { go, taskHref, tasksHref } from './route.js';

/** The search that is under way. A newer search, or a move to another view, abandons it. */
let pending;
addEventListener('hashchange', () => (pending = undefined));

/**
 * The exact matches are tried first. An id and a tag are looked up in an index, while a correlation
 * id and a piece of the payload each make the server read every task. Errors are ignored here,
 * because the list that opens in the end shows them.
 */
async function hrefFor(text) {
  const task = await get(taskPath(text)).catch(() => undefined);
  if (task?.id) return taskHref(task.id);
  for (const filter of [{ tag: text }, { correlationId: text }]) {
    const page = await get('/v1/tasks', { ...filter, take: 1 }).catch(
      () => undefined,
    );
    if (page?.data.length) return tasksHref(filter);
  }
  return tasksHref({ text });
}

async function search(event) {
  event.preventDefault();
  const form = event.target;
  const text = new FormData(form).get('text').trim();
  if (!text) return;
  const mine = (pending = hrefFor(text));
  redraw();
  const href = await mine;
  if (pending !== mine) return;
  pending = undefined;
  form.reset();
  go(href);
  redraw();
}

export const searchBox = () =>
  html`<form role="search" @submit=${search}>
    <input
      name="text"
      type="search"
      maxlength="255"
      autocomplete="off"
      autocapitalize="off"
      placeholder="Id, tag or payload"
      aria-label="Search by task id, tag, correlation id or a piece of the payload"
      aria-keyshortcuts="/"
    />
    <kbd aria-hidden="true">/</kbd>
    <small aria-live="polite">${pending ? 'Searching…' : ''}</small>
  </form>`;

addEventListener('keydown', (event) => {
  if (
    event.key !== '/' ||
    event.target.closest('input:not([type=checkbox]), select, dialog')
  )
    return;
  event.preventDefault();
  document.querySelector('[role=search] input').focus();
});
