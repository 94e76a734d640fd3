import request from 'supertest';
import { TaskRetrier } from '../../../src/background-task/control/task-retrier.service.js';
import {
  PermanentTaskError,
  TaskOperations,
  TaskSchedules,
} from '../../../src/background-task/index.js';
import { eventually, type TestApp } from '../../../src/testing/index.js';
import {
  Once,
  script,
  scriptedTask,
  Thrice,
} from '../../fixtures/scripted.module.js';
import {
  Ordered,
  Single,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { gate, times } from '../../support/gate.js';
import { captureLogs } from '../../support/logs.js';
import {
  as,
  blocking,
  createTaskApp,
  dispatched,
  endsOf,
  failing,
  HOUR,
  statesOf,
} from '../task-app.js';

const keyOf = (subject: string) => `key-of-${subject}-0123456789`;
const API_KEYS = `ann:user:${keyOf('ann')},root:admin:${keyOf('root')}`;

const get = (app: TestApp, path: string, subject = 'root') =>
  request(app.server).get(`/v1${path}`).set('X-API-Key', keyOf(subject));
const post = (app: TestApp, path: string, body?: object, subject = 'root') =>
  request(app.server)
    .post(`/v1${path}`)
    .set('X-API-Key', keyOf(subject))
    .send(body);

async function listed(app: TestApp, filter: object) {
  const { body } = await get(app, '/tasks').query(filter).expect(200);
  expect(body.metadata.total).toBe(body.data.length);
  return body.data.map(({ id }: { id: string }) => id);
}

async function bulk(app: TestApp, action: string, filter: object) {
  const { body } = await post(app, `/tasks/${action}`, filter).expect(202);
  return (await app.queue.waitFor(body.id)).progress;
}

const throwing = (name: string, data?: unknown) =>
  script(() => Promise.reject(Object.assign(new Error('no'), { name })), data);

describeOnBackends('Operating', (backend) => {
  const using = closeAfterEach();
  async function setUp(options = {}) {
    const stores = await using(createStores(backend));
    const start = ({ env = {}, ...rest }: { env?: object } = {}) =>
      using(
        createTaskApp(stores, {
          imports: [WaitingModule],
          env: { API_KEYS, ...env },
          ...rest,
        }),
      );
    return { start, app: await start(options) };
  }

  it('finds tasks by each filter, held ones too, and groups the failures', async () => {
    const { app } = await setUp();
    const { queue } = app;
    const tenant = 'ac"me/ü';
    const [down, alsoDown] = await as(app, { subject: 'ann', tenant }, () =>
      queue.enqueueMany(Once, [throwing('Down'), throwing('Down')]),
    );
    const batch = await queue.enqueueBatch(Single, [failing(), script()]);
    await endsOf(app, [down, alsoDown, batch]);
    const since = new Date(Date.now() + 1);
    await eventually(() => expect(Date.now()).toBeGreaterThan(+since));
    const first = blocking('key');
    const [running, held, cancelled] = await as(app, { tenant }, () =>
      queue.enqueueMany(Ordered, [
        first.payload,
        script(undefined, 'key'),
        script(undefined, 'key'),
      ]),
    );
    const [late, dropped] = await queue.enqueueMany(
      Once,
      [script(), script(undefined, { tenant, cancel: {} })],
      { delayMs: HOUR },
    );
    await first.started;
    await queue.cancel(cancelled);
    await queue.cancel(dropped);
    const members = [];
    for await (const member of queue.tasksOf(batch)) members.push(member);

    for (const [filter, tasks] of [
      [{ state: 'queued' }, [held, late]],
      [{ state: 'running' }, [running]],
      [{ state: 'succeeded' }, [members[1]]],
      [{ state: 'failed' }, [down, alsoDown, batch, members[0]]],
      [{ state: 'cancelled' }, [cancelled, dropped]],
      [{ name: 'ordered' }, [running, held, cancelled]],
      [{ queue: 'single' }, [batch, ...members]],
      [{ error: 'Down' }, [down, alsoDown]],
      [{ tenant }, [down, alsoDown, running, held, cancelled]],
      [{ tenant: 'ac' }, []],
      [{ tenant, correlationId: 'request-of-ann' }, [down, alsoDown]],
      [{ batch: batch.id, state: 'failed' }, [members[0]]],
      [{ since: since.toISOString(), name: 'once' }, [late, dropped]],
      [{ queue: 'none' }, []],
    ] as const) {
      expect([filter, new Set(await listed(app, filter))]).toEqual([
        filter,
        new Set(tasks.map(({ id }) => id)),
      ]);
    }

    const { body: groups } = await get(app, '/tasks/failures').expect(200);
    expect(groups).toHaveLength(3);
    expect(groups[0]).toMatchObject({
      name: 'once',
      error: 'Down',
      count: 2,
      sample: { error: { message: 'no' }, caller: { subject: 'ann' } },
    });
    expect((await get(app, '/queues')).body).toContainEqual({
      name: 'tasks',
      paused: false,
      lastAction: null,
      workers: 1,
      waiting: 0,
      delayed: 2,
      held: 1,
      running: 1,
      succeeded: 0,
      failed: 2,
      cancelled: 2,
      oldestWaitingMs: 0,
    });
    first.finish();
  });

  it('counts and pages over more tasks than a page of a scan', async () => {
    const { app } = await setUp({ env: { ROLE: 'api' } });
    await app.queue.enqueueMany(
      Once,
      times(1500, () => script()),
    );
    await app.queue.enqueueMany(
      Ordered,
      times(700, () => script(undefined, 'key')),
    );
    const { body } = await get(app, '/tasks?state=queued&skip=2190&take=100');
    expect(body.metadata.total).toBe(2200);
    expect(body.data).toHaveLength(10);
    expect(await bulk(app, 'cancel', { state: 'queued' })).toEqual({
      total: 2200,
      done: 2200,
      skipped: 0,
    });
    expect(await listed(app, { state: 'queued' })).toEqual([]);
  });

  it('retries in bulk on a paused queue, in the order of each key, and leaves the cancelled', async () => {
    const logs = captureLogs();
    const { app, start } = await setUp({ override: logs.override });
    let isDown = true;
    const ran: number[] = [];
    const tasks = await app.queue.enqueueMany(
      Ordered,
      times(5, (index) =>
        script(() => {
          if (isDown) throw new PermanentTaskError('down');
          ran.push(index);
        }, 'key'),
      ),
    );
    const next = await app.queue.enqueue(Once, script(), {
      after: tasks[0].id,
    });
    const dropped = await app.queue.enqueue(Ordered, script(), {
      delayMs: HOUR,
    });
    await app.queue.cancel(dropped);
    await endsOf(app, [...tasks, next]);

    isDown = false;
    const paused = await post(app, '/queues/tasks/pause').expect(200);
    expect(paused.body.paused).toBe(true);
    expect(await bulk(app, 'retry', { name: 'ordered' })).toEqual({
      total: 5,
      done: 5,
      skipped: 0,
    });
    expect(await listed(app, { state: 'failed' })).toEqual([]);
    await app.close();

    const restarted = await start();
    await restarted.queue.waitFor(
      await restarted.queue.enqueue(Single, script()),
    );
    expect(await statesOf(restarted, tasks)).toEqual(times(5, () => 'queued'));
    await post(restarted, '/queues/tasks/resume').expect(200);
    expect(await endsOf(restarted, [...tasks, next, dropped])).toEqual([
      ...times(6, () => 'succeeded'),
      'cancelled',
    ]);
    expect(ran).toEqual([0, 1, 2, 3, 4]);
    expect(logs.matching('pause by root')).toHaveLength(1);
    expect(logs.matching('retryAll by root')[0]).toContain("name: 'ordered'");
  });

  it('goes on with a bulk retry after a restart, and retries no task twice', async () => {
    const { app, start } = await setUp();
    let runs = 0;
    const tasks = await app.queue.enqueueMany(
      Once,
      times(250, () => script(() => Promise.reject(new Error(String(++runs))))),
    );
    const total = async (of: TestApp) =>
      (await of.get(TaskOperations).list({ state: 'failed' })).metadata.total;
    await eventually(async () => expect(await total(app)).toBe(250));

    const retrier = app.get(TaskRetrier);
    const retry = retrier.retry.bind(retrier);
    const firstPage = gate();
    retrier.retry = async (page) => {
      retrier.retry = () => Promise.reject(new Error('The process is gone'));
      const refused = await retry(page);
      firstPage.open();
      return refused;
    };
    const action = await app.get(TaskOperations).retryAll({ error: 'Error' });
    await firstPage.opened;
    await eventually(() => expect(runs).toBe(450));
    await app.close();

    const next = await start();
    expect(await next.queue.waitFor(action)).toMatchObject({
      state: 'succeeded',
      progress: { total: 250, done: 250, skipped: 0 },
    });
    await next.queue.waitFor(tasks[249]);
    await eventually(async () => expect(await total(next)).toBe(250));
    expect(runs).toBe(500);
    await post(next, `/tasks/${action.id}/retry`).expect(409);
  });

  it('acts on a selection, running tasks and batches included', async () => {
    const { app } = await setUp();
    const first = blocking();
    const running = await app.queue.enqueue(Once, first.payload);
    const batch = await app.queue.enqueueBatch(Once, [script(), script()], {
      delayMs: HOUR,
    });
    const [done, spared] = await app.queue.enqueueMany(
      Once,
      [script(), script()],
      (_, index) => ({ delayMs: index * HOUR }),
    );
    await Promise.all([first.started, app.queue.waitFor(done)]);
    const ids = [running.id, batch.id, done.id, 'unknown'];
    expect(await bulk(app, 'cancel', { ids })).toEqual({
      total: 4,
      done: 2,
      skipped: 2,
    });
    expect(await endsOf(app, [running, batch])).toEqual([
      'cancelled',
      'cancelled',
    ]);
    expect(await statesOf(app, [spared])).toEqual(['queued']);

    await bulk(app, 'retry', { ids: [batch.id] });
    await post(app, `/tasks/${spared.id}/run`).expect(202);
    expect(await endsOf(app, [batch, spared])).toEqual([
      'succeeded',
      'succeeded',
    ]);
  });

  it('starts nothing that a bulk cancel is to reach, and reaches no member that does not match', async () => {
    const { app } = await setUp();
    let runs = 0;
    const first = await app.queue.enqueue(Thrice, script(), { delayMs: HOUR });
    await app.queue.enqueueMany(
      Thrice,
      times(450, () => script(() => runs++)),
      { after: first.id, onFailure: 'run' },
    );
    expect(await bulk(app, 'cancel', { name: 'thrice' })).toMatchObject({
      done: 451,
    });

    const run = blocking();
    const batch = await app.queue.enqueueBatch(
      Single,
      [run.payload, script()],
      (_, index) => ({ delayMs: index * HOUR }),
    );
    await run.started;
    expect(
      await bulk(app, 'cancel', { queue: 'single', state: 'running' }),
    ).toMatchObject({ total: 1, done: 1 });
    await eventually(async () =>
      expect((await app.queue.get(batch))?.progress).toMatchObject({
        cancelled: 1,
      }),
    );
    expect(
      await listed(app, { batch: batch.id, state: 'queued' }),
    ).toHaveLength(1);
    expect(runs).toBe(0);
  });

  it('refuses others than admins, and filters that could reach too much', async () => {
    const { app } = await setUp();
    const { id } = await as(app, { subject: 'ann' }, () =>
      app.queue.enqueue(Once, script()),
    );
    for (const path of [
      '/tasks',
      '/tasks/failures',
      `/tasks/${id}/details`,
      '/queues',
      '/schedules',
    ])
      await get(app, path, 'ann').expect(403);
    for (const path of [
      '/tasks/retry',
      '/tasks/cancel',
      `/tasks/${id}/run`,
      '/queues/tasks/pause',
      '/queues/tasks/resume',
      '/schedules/x/run',
    ])
      await post(app, path, {}, 'ann').expect(403);

    for (const body of [
      undefined,
      {},
      { name: '' },
      { name: null },
      { nmae: 'once', state: 'queued' },
      { ids: [] },
      { state: 'failed' },
      { since: 'today' },
      { tenant: 'a\0' },
    ])
      await post(app, '/tasks/cancel', body).expect(400);
    await expect(
      app.get(TaskOperations).retryAll({ name: undefined }),
    ).rejects.toThrow('at least one filter');
    await post(app, '/queues/none/pause').expect(404);
    await post(app, '/schedules/none/run').expect(404);
    await get(app, '/tasks?since=2030-01-31T12:00:00+01:00').expect(200);
  });

  it("shows a task's attempts, its payload without secrets, and what it waits for", async () => {
    const { app } = await setUp();
    const { queue } = app;
    const details = async ({ id }: { id: string }) =>
      (await get(app, `/tasks/${id}/details`).expect(200)).body;
    const flaky = await queue.enqueue(
      Thrice,
      script(
        ({ task }) => {
          if (task.attempt < 3) throw new RangeError(`try\n${task.attempt}`);
        },
        { user: 'ann', password: 'hunter2' },
      ),
    );
    await queue.waitFor(flaky);
    const { payload, history } = await details(flaky);
    expect(payload.data).toEqual({ user: 'ann', password: '[Redacted]' });
    expect(history).toMatchObject(
      [1, 2, 3].map((attempt) => ({
        attempt,
        startedAt: expect.any(String),
        durationMs: expect.any(Number),
        error:
          attempt < 3
            ? { name: 'RangeError', message: `try\n${attempt}` }
            : null,
        stack:
          attempt < 3 ? expect.stringContaining('operations.slow-spec') : null,
      })),
    );

    const first = blocking('key');
    const [running, blocked] = await queue.enqueueMany(Ordered, [
      first.payload,
      script(undefined, 'key'),
    ]);
    const follower = await queue.enqueue(Once, script(), { after: blocked.id });
    const until = new Date(Date.now() + HOUR);
    const snoozed = await queue.enqueue(
      Once,
      script(({ task }) => task.snooze(until)),
    );
    await app.get(TaskOperations).pause('single');
    const paused = await queue.enqueueBatch(Single, [script()]);
    await Promise.all([first.started, dispatched(app)]);

    expect((await details(blocked)).waitingFor).toMatchObject([
      { for: 'key', tasks: [running.id] },
    ]);
    expect((await details(follower)).waitingFor).toMatchObject([
      { for: 'predecessor', tasks: [blocked.id] },
    ]);
    expect((await details(paused)).waitingFor).toMatchObject([
      { for: 'members' },
      { for: 'paused' },
    ]);
    await eventually(async () => {
      const [wait] = (await details(snoozed)).waitingFor;
      expect(wait.message).toBe('It has snoozed');
      expect(Date.parse(wait.until)).toBeCloseTo(+until, -4);
    });
    first.finish();
  });

  it('lists the schedules of both kinds, and runs one now without moving its next tick', async () => {
    const runs: unknown[] = [];
    const payload = script(({ task }) => runs.push(task.scheduledFor));
    const yearly = { cron: '0 0 1 1 *', payload };
    const Yearly = scriptedTask({ name: 'yearly', schedule: yearly });
    const { start } = await setUp({ providers: [Yearly] });
    const api = await start({ env: { ROLE: 'api' } });
    await as(api, { subject: 'ann', tenant: 'acme' }, () =>
      api.get(TaskSchedules).upsert('digest', Once, yearly),
    );
    const { body: before } = await get(api, '/schedules').expect(200);
    expect(before.data).toMatchObject([
      { id: 'yearly', key: null, cron: '0 0 1 1 *', lastRunAt: null },
      { key: 'digest', tenant: 'acme', name: 'once', lastRunAt: null },
    ]);

    for (const [skip, { id, nextRunAt, tenant }] of before.data.entries()) {
      const { body } = await post(api, `/schedules/${id}/run`).expect(202);
      const { state, caller } = await api.queue.waitFor(body.id);
      expect([state, caller.tenant ?? null]).toEqual(['succeeded', tenant]);
      expect(
        (await get(api, `/schedules?take=1&skip=${skip}`)).body,
      ).toMatchObject({
        data: [
          { id, nextRunAt, lastTaskId: body.id, lastRunAt: body.createdAt },
        ],
        metadata: { total: 2 },
      });
    }
    expect(runs).toEqual([expect.any(Date), expect.any(Date)]);

    await post(api, '/queues/tasks/pause');
    const together = await Promise.all(
      times(3, () => post(api, '/schedules/yearly/run')),
    );
    expect(together.filter(({ status }) => status === 409)).toHaveLength(2);
  });
});
