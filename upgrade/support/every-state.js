import assert from 'node:assert/strict';
import pg from 'pg';
import { first } from './releases.js';
import { until } from './until.js';
import {
  beforeUpgrade,
  HOUR,
  storeStartedWaiting,
  storeUnstartedWaiting,
} from './waiting-states.js';

/** By kind of task. Each has an idempotency key. */
export const KEYED_ORDERS = {
  plain: { payload: { label: 'idempotent' }, options: { idempotencyKey: 'k' } },
  transformed: {
    payload: { label: 'transformed', note: 'a', at: '2020-01-02' },
    options: { idempotencyKey: 'k' },
  },
};

/**
 * Has a release store tasks in every state, and kills it. Resolves with the `ids` by label,
 * with what it had `shown` last, by path, and with the `schedules` that it listed.
 */
export async function storeEveryState(fleet, backend, release) {
  const [worker, api] = await Promise.all([
    // Its lock has to run out after the kill.
    fleet.start(release, 'worker', { TASK_STALL_MS: 15_000 }),
    fleet.start(release, 'api'),
  ]);
  const ids = {};
  const add = async (label, options, note = 'é\0\ud800') =>
    (ids[label] = await api.enqueue('plain', { label, note }, options));

  await storeStarted(api, fleet.ledger, add);
  if (release !== first) await storeStartedWaiting(api, fleet.ledger, ids);
  await worker.stop('SIGKILL');
  await storeExamples(api, ids);
  await storeUnstarted(api, ids, add);
  if (release !== first) await storeUnstartedWaiting(api, ids);

  // Holding this lock keeps a task that is bound for Redis in the outbox.
  const session = new pg.Client(fleet.databaseUrl);
  await session.connect();
  const outbox = () => session.query('select id from task_outbox');
  await until(async () => assert.equal((await outbox()).rowCount, 0));
  await session.query(`select pg_advisory_lock(hashtext('task outbox'))`);
  const order = { payload: { label: 'committed' } };
  ids.committed = (await api.post('/orders/plain/transaction', order)).id;

  const shown = new Map();
  const tasks = Object.values(ids).map((id) => `/v1/tasks/${id}`);
  for (const path of [...tasks, '/v1/todos', '/v1/audit'])
    shown.set(path, await api.get(path));
  const schedules =
    release === first ? [] : (await api.get('/v1/schedules')).data;
  await api.stop('SIGKILL');
  const { rowCount } = await outbox();
  await session.end();
  assert.equal(rowCount, backend === 'Redis' ? 1 : 0);
  return { ids, shown, schedules };
}

async function storeStarted(api, ledger, add) {
  const then = (verdict) => beforeUpgrade(() => verdict);
  ledger.script('failed', then({ fail: 'Broken' }));
  ledger.script('backing off', then({ fail: 'Busy', retryAfterMs: HOUR }));
  ledger.script('killed', then(new Promise(() => {})));

  await api.reaches('succeeded', await add('succeeded'));
  await api.reaches('succeeded', (await api.post('/v1/todos/sync')).id);
  const failed = await add('failed');
  await api.reaches('cancelled', await add('after failed', { after: failed }));
  const cancelled = await add('cancelled', { delayMs: HOUR });
  await api.act('cancel', cancelled);
  const backingOff = await add('backing off');
  await until(async () => assert.ok((await api.task(backingOff)).error));
  await add('killed');
  await ledger.seen(1, 'killed');
  await ledger.seen(1, 'declared');
  await ledger.seen(1, 'declared cron');
}

async function storeUnstarted(api, ids, add) {
  await add('queued');
  await add('after killed', { after: ids.killed });
  await add('after delayed', {
    after: await add('delayed', { delayMs: HOUR }),
  });
  // It takes a worker to file this one as ended.
  await api.act('cancel', await add('only marked'));
  for (const [kind, { payload, options }] of Object.entries(KEYED_ORDERS))
    ids[payload.label] = await api.enqueue(kind, payload, options);
  for (const note of ['1', '2', '3'])
    await api.enqueue('keyed', { label: 'one key', note });
}

async function storeExamples(api, ids) {
  await api.post('/v1/todos/sync');
  await api.call('PATCH', '/v1/todos/1', { completed: true });
  await until(async () => {
    const { data } = await api.get('/v1/tasks?state=queued&take=100');
    for (const name of ['todos.sync', 'todos.push', 'todos.announce'])
      ids[name] = data.find((task) => task.name === name).id;
    const audit = await api.get('/v1/audit');
    assert.ok(audit.data.some(({ action }) => action === 'todos.update'));
  });
}
