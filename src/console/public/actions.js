// The operator's actions. Each sends its request, and shows the outcome in a notice.
import { get, post, queuePath, remove, taskPath } from './api.js';
import { confirmAction } from './confirm.js';
import { number, plural } from './format.js';
import { refresh } from './live.js';
import { notify } from './notices.js';
import { meter } from './parts.js';
import { go, taskHref, tasksHref } from './route.js';

const PROGRESS_EVERY_MS = 500;

/** The states that each action applies to, and its words. */
export const ACTIONS = {
  retry: {
    states: ['failed', 'cancelled'],
    verb: 'Retry',
    doing: 'Retrying',
    done: 'Retried',
    effect: 'Each runs again, with the same id and payload.',
  },
  cancel: {
    states: ['queued', 'running'],
    verb: 'Cancel',
    doing: 'Cancelling',
    done: 'Cancelled',
    effect: 'What is queued will not run, and what is running is told to stop.',
    dangerous: true,
  },
  delete: {
    states: ['succeeded', 'failed', 'cancelled'],
    verb: 'Delete',
    doing: 'Deleting',
    done: 'Deleted',
    effect:
      'The payload, result and attempts are removed for good. This cannot be undone.',
    dangerous: true,
  },
};

/** The paths of the requests under way, so that a double click acts once. */
const sending = new Set();

/** Resolves with the answer, or with nothing after it has shown the error. */
async function send(path, request = post) {
  if (sending.has(path)) return undefined;
  sending.add(path);
  try {
    return await request(path);
  } catch ({ status, message }) {
    const doubt =
      status === 0 ? ' The action may not have been carried out.' : '';
    notify({ tone: 'bad', text: message + doubt });
    return undefined;
  } finally {
    sending.delete(path);
    refresh();
  }
}

export async function togglePause({ name, paused }) {
  const path = queuePath(name);
  if (!(await send(`${path}/${paused ? 'resume' : 'pause'}`))) return;
  const text = paused
    ? `Resumed ${name}.`
    : `Paused ${name}. Its running tasks will finish.`;
  notify({ tone: 'good', text });
}

export async function runSchedule({ id, name }) {
  const task = await send(`/v1/schedules/${encodeURIComponent(id)}/run`);
  if (task)
    notify({ tone: 'good', text: `Queued ${name}.`, href: taskHref(task.id) });
}

export async function runNow({ id, name }) {
  if (await send(`${taskPath(id)}/run`))
    notify({ tone: 'good', text: `Woke ${name}.` });
}

/** For a confirmation. A batch is listed as one task, but an action on it reaches its members. */
export const batchWarning = (tasks) =>
  tasks.some(({ name = '' }) => name.startsWith('batch:'))
    ? 'A batch counts as one task here, but this also reaches its members.'
    : '';

export async function changeOne(action, { id, name }) {
  const { dangerous, done } = ACTIONS[action];
  if (dangerous && !(await ask(action, name, batchWarning([{ name }])))) return;
  const answer = await (action === 'delete'
    ? send(taskPath(id), remove)
    : send(`${taskPath(id)}/${action}`));
  if (!answer) return;
  notify({ tone: 'good', text: `${done} ${name}.` });
  if (action === 'delete') go(tasksHref({ name })); // the task's own view has nothing left to show
}

/**
 * Asks, and then starts a bulk action. `which` holds its filters or `ids`, and `scope` says the same
 * in words. Resolves with whether the action has started.
 */
export async function changeMany(action, which, count, scope = '') {
  if (!(await ask(action, plural(count, 'task'), scope))) return false;
  const task = await send(`/v1/tasks/${action}`, (path) => post(path, which));
  if (task) void showProgress(ACTIONS[action], task, count);
  return Boolean(task);
}

function ask(action, what, scope = '') {
  const { verb, effect, dangerous } = ACTIONS[action];
  return confirmAction({
    question: `${verb} ${what}?`,
    text: `${scope} ${effect}`,
    answer: `${verb} ${what}`,
    dangerous,
  });
}

/** The server does the work as a task, so closing the page does not stop it. */
async function showProgress({ doing, done: did }, task, expected) {
  const href = taskHref(task.id);
  const describe = ({ state, progress, error }) => {
    const { total, done = 0, skipped = 0 } = progress ?? {};
    const all = total ?? expected;
    if (state === 'succeeded') {
      const rest = skipped
        ? ` Skipped ${number(skipped)} that no longer allowed it.`
        : '';
      return { tone: 'good', text: `${did} ${plural(done, 'task')}.${rest}` };
    }
    const share = `${number(done)} of ${plural(all, 'task')}`;
    if (state === 'failed' || state === 'cancelled')
      return {
        tone: 'bad',
        href,
        text: `${did} only ${share}. ${error?.message ?? ''}`,
      };
    return {
      tone: 'busy',
      href,
      text: `${doing}: ${share}.`,
      extra: meter({ busy: done + skipped }, all, share),
    };
  };

  const change = notify(describe(task));
  while (describe(task).tone === 'busy') {
    await new Promise((resolve) => setTimeout(resolve, PROGRESS_EVERY_MS));
    if (document.hidden) continue;
    try {
      task = await get(taskPath(task.id));
      change(describe(task));
    } catch (error) {
      if (!error.away)
        return change({ tone: 'bad', href, text: error.message });
    }
  }
  refresh();
}
