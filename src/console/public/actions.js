// Everything that changes something.
import { get, post, taskPath } from './api.js';
import { confirmAction } from './confirm.js';
import { number, plural } from './format.js';
import { refresh } from './live.js';
import { notify } from './notices.js';
import { meter } from './parts.js';
import { taskHref } from './route.js';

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
  },
};

/** The paths of the requests under way, so that a double click acts once. */
const sending = new Set();

/** Resolves with the answer, or with nothing after it has shown the error. */
async function send(path, body) {
  if (sending.has(path)) return undefined;
  sending.add(path);
  try {
    return await post(path, body);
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
  const path = `/v1/queues/${encodeURIComponent(name)}`;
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

export async function changeOne(action, { id, name }) {
  if (action === 'cancel' && !(await ask(action, name))) return;
  if (await send(`${taskPath(id)}/${action}`))
    notify({ tone: 'good', text: `${ACTIONS[action].done} ${name}.` });
}

/** `which` holds filters or `ids`, and `scope` says the same in words. Tells whether it has begun. */
export async function changeMany(action, which, count, scope = '') {
  if (!(await ask(action, plural(count, 'task'), scope))) return false;
  const task = await send(`/v1/tasks/${action}`, which);
  if (task) void showProgress(ACTIONS[action], task, count);
  return Boolean(task);
}

function ask(action, what, scope = '') {
  const { verb, effect } = ACTIONS[action];
  return confirmAction({
    question: `${verb} ${what}?`,
    text: `${scope} ${effect}`,
    answer: `${verb} ${what}`,
    dangerous: action === 'cancel',
  });
}

/** The server does the work as a task, so closing the page does not stop it. */
async function showProgress({ doing, done: did }, task, expected) {
  const href = taskHref(task.id);
  const describe = ({ state, progress, error }) => {
    const { total, done = 0, skipped = 0 } = progress ?? {};
    const all = total ?? expected;
    if (state === 'succeeded') {
      const rest = skipped ? ` ${number(skipped)} had moved on by then.` : '';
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
