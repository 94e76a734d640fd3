// Text from the server is only ever set as `textContent`, so it cannot become markup.

const ROWS_PER_PAGE = 40;
const RECONNECT_MS = 2000;

const $ = (id) => document.getElementById(id);
/**
 * Builds the URL from `location.origin`. If the page was opened as `user:key@host`, a relative URL
 * would inherit those credentials, and `fetch` would refuse it.
 */
const urlOf = (path) => new URL(path, location.origin + location.pathname);
const isActive = ({ state }) => state === 'queued' || state === 'running';
const canRetry = ({ state }) => state === 'failed' || state === 'cancelled';

/** Resolves with the reply's JSON, or rejects with the `detail` of its problem. */
async function call(method, path, body) {
  const response = await fetch(urlOf(path), {
    method,
    headers: body && { 'Content-Type': 'application/json' },
    body: body && JSON.stringify(body),
  }).catch(() => Promise.reject(new Error('The server cannot be reached.')));
  if (response.ok) return response.json();
  const { status } = response;
  const { detail } = await response.json().catch(() => ({}));
  const error = new Error(detail ?? `The server answered ${status}.`);
  throw Object.assign(error, { status });
}

function showProblem(error) {
  $('problem').textContent = error?.message ?? '';
}

/** Runs what the user asked for, one request at a time for each control, and shows a failure. */
function on(control, type, action) {
  let busy = false;
  control.addEventListener(type, (event) => {
    if (busy || type === 'submit') event.preventDefault();
    if (busy) return;
    busy = true;
    showProblem();
    action()
      .catch(showProblem)
      .finally(() => (busy = false));
  });
}

/** Enables buttons by id. One that is switched off hands the keyboard's focus to another. */
function enable(buttons) {
  const focused = document.activeElement.id;
  for (const [id, enabled] of Object.entries(buttons))
    $(id).disabled = !enabled;
  if (buttons[focused] === false)
    $(Object.keys(buttons).find((id) => buttons[id]))?.focus();
}

// The list

let skip = 0;
let openIds = [];
let stale = false;
let loading = false;

/** Reloads the list, one request at a time. Calls made during a request lead to one more request. */
async function refresh() {
  stale = true;
  if (loading) return;
  loading = true;
  while (stale) {
    stale = false;
    await call('GET', `v1/todos?skip=${skip}&take=${ROWS_PER_PAGE}`).then(
      showTodos,
      showProblem,
    );
  }
  loading = false;
}

/** Rows that are already shown stay in place, so that they keep the focus. */
function showTodos({ data, metadata: { skip: first, total } }) {
  const list = $('todos');
  const rows = data.map(({ id, title, completed }) => {
    const row = $(`todo-${id}`) ?? createRow(id);
    row.querySelector('.title').textContent = title;
    if (!row.ariaBusy) row.querySelector('input').checked = completed;
    return row;
  });
  for (const row of list.querySelectorAll('li'))
    if (!rows.includes(row)) row.remove();
  rows.forEach((row, index) => {
    if (list.children[index] !== row)
      list.insertBefore(row, list.children[index] ?? null);
  });

  const last = first + data.length;
  $('range').textContent = total ? `${first + 1}–${last} of ${total}` : '';
  $('empty').hidden = total > 0;
  enable({ previous: first > 0, next: last < total });
  openIds = data.filter(({ completed }) => !completed).map(({ id }) => id);
  enableBatchButtons();
}

function createRow(id) {
  const row = $('row').content.firstElementChild.cloneNode(true);
  const box = row.querySelector('input');
  row.id = `todo-${id}`;
  row.querySelector('.id').textContent = `#${id}`;
  on(box, 'click', async () => {
    const completed = box.checked;
    row.ariaBusy = 'true';
    try {
      await call('PATCH', `v1/todos/${id}`, { completed });
    } catch (error) {
      box.checked = !completed;
      throw error;
    } finally {
      row.ariaBusy = null;
    }
    await refresh();
  });
  return row;
}

function turnPage(step) {
  skip = Math.max(0, skip + step * ROWS_PER_PAGE);
  return refresh();
}

on($('previous'), 'click', () => turnPage(-1));
on($('next'), 'click', () => turnPage(1));

// The tasks

/**
 * Shows one task at a time in the section with this id, and follows its events to the final state,
 * also after a reload of the page. `describe` gives the share that is done and the notes on it.
 */
function createPanel(id, { describe, onChange }) {
  const part = (selector) => $(id).querySelector(selector);
  const panel = { task: undefined, follow, resume };
  let events;

  function show(changes) {
    const task = (panel.task = { ...panel.task, ...changes });
    const { share, notes } = describe(task);
    const badge = part('[role=status]');
    $(id).dataset.state = task.state;
    if (badge.textContent !== task.state) badge.textContent = task.state;
    if (share === undefined) part('progress').removeAttribute('value');
    else part('progress').value = share;
    part('.detail').textContent = notes.filter(Boolean).join(' · ');
    onChange(task);
  }

  function follow(task) {
    events?.close();
    show({ ...task, chunk: undefined });
    sessionStorage.setItem(id, task.id);
    if (!isActive(task)) return void refresh();

    const source = (events = new EventSource(
      urlOf(`v1/tasks/${task.id}/events`),
    ));
    source.addEventListener('chunk', ({ data }) => {
      show({ chunk: JSON.parse(data) });
      void refresh();
    });
    source.addEventListener('progress', ({ data }) =>
      show({ progress: JSON.parse(data) }),
    );
    source.addEventListener('state', ({ data }) => {
      const changed = JSON.parse(data);
      if (isActive(changed)) show(changed);
      else follow(changed);
    });
    // The browser reconnects by itself after a lost connection, but not after an error status.
    source.addEventListener('error', () => {
      if (source.readyState === EventSource.CLOSED)
        setTimeout(resume, RECONNECT_MS);
    });
  }

  function resume() {
    const taskId = sessionStorage.getItem(id);
    if (!taskId) return;
    call('GET', `v1/tasks/${taskId}`).then(follow, (error) => {
      if (error.status !== 404) return void setTimeout(resume, RECONNECT_MS);
      // Finished tasks are kept only for a time.
      sessionStorage.removeItem(id);
      if (panel.task) location.reload();
    });
  }

  return panel;
}

// The sync

const sync = createPanel('sync-task', {
  describe(task) {
    const { state, attempts, progress, error, chunk } = task;
    const { synced = 0, total } = progress ?? {};
    const latest = (isActive(task) && chunk?.ids) || [];
    const share = state === 'succeeded' ? 1 : total ? synced / total : 0;
    return {
      share: isActive(task) && synced && !total ? undefined : share,
      notes: [
        total ? `${synced} of ${total} synced` : `${synced} synced`,
        latest.length > 0 && `#${latest[0]} to #${latest.at(-1)} just in`,
        attempts > 1 && `attempt ${attempts}`,
        error?.message,
      ],
    };
  },
  onChange: (task) =>
    enable({
      retry: canRetry(task),
      start: !isActive(task),
      cancel: isActive(task),
    }),
});

on($('sync'), 'submit', async () => {
  const pageSize = $('page-size').valueAsNumber;
  sync.follow(await call('POST', 'v1/todos/sync', { pageSize }));
});
for (const action of ['cancel', 'retry'])
  on($(action), 'click', async () =>
    sync.follow(await call('POST', `v1/tasks/${sync.task.id}/${action}`)),
  );

// The batch

const batch = createPanel('batch-task', {
  describe: ({ progress: { total, succeeded, failed, cancelled } }) => ({
    share: succeeded / total,
    notes: [
      `${succeeded} of ${total} pushed`,
      failed > 0 && `${failed} failed`,
      cancelled > 0 && `${cancelled} cancelled`,
    ],
  }),
  onChange: enableBatchButtons,
});

function enableBatchButtons() {
  const { task } = batch;
  enable({
    'retry-batch': task && canRetry(task),
    complete: openIds.length > 0 && !(task && isActive(task)),
  });
}

on($('batch'), 'submit', async () => {
  batch.follow(await call('POST', 'v1/todos/complete', { ids: openIds }));
  await refresh();
});
on($('retry-batch'), 'click', async () =>
  batch.follow(await call('POST', `v1/tasks/${batch.task.id}/retry`)),
);

void refresh();
sync.resume();
batch.resume();
