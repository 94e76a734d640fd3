import type { TestingModuleBuilder } from '@nestjs/testing';
import request from 'supertest';
import {
  TASK_OPTIONS,
  type BackgroundTaskOptions,
  type TaskInfo,
} from '../../../src/background-task/index.js';
import { Database } from '../../../src/database/index.js';
import { eventually } from '../../../src/testing/index.js';
import {
  CrashModule,
  FollowUpTask,
  LastWordsTask,
  LethalTask,
  LongTask,
} from '../../fixtures/crash.module.js';
import { spawnApp, startApp } from '../../support/app-process.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { openStream } from '../../support/event-stream.js';
import { times } from '../../support/gate.js';
import { startProxy } from '../../support/tcp-proxy.js';
import { createTaskApp, marks } from '../task-app.js';

const ENTRY = 'test/fixtures/crash.main.js';

describeOnBackends('A real process', (backend) => {
  const using = closeAfterEach();

  /** An API in this process to look through, and ways to start others on the same stores. */
  async function setUp() {
    const stores = await using(createStores(backend));
    const api = await using(
      createTaskApp(stores, { imports: [CrashModule], env: { ROLE: 'api' } }),
    );
    const env = { ...stores.env, UPSTREAM_URL: api.url, TASK_STALL_MS: '1500' };
    return {
      stores,
      api,
      env,
      start: (more = {}) => using(startApp(ENTRY, { ...env, ...more })),
      startWorkerHere: (options: BackgroundTaskOptions = {}) => {
        const override = (builder: TestingModuleBuilder) =>
          builder
            .overrideProvider(TASK_OPTIONS)
            .useValue({ redisUrl: env.REDIS_URL, stallMs: 1500, ...options });
        return using(
          createTaskApp(stores, { imports: [CrashModule], override }),
        );
      },
      until: (task: TaskInfo, expected: object) =>
        eventually(async () =>
          expect(await api.queue.get(task)).toMatchObject(expected),
        ),
    };
  }

  it('that is killed mid-task is taken over from the last checkpoint', async () => {
    const { api, start, startWorkerHere, until } = await setUp();
    const task = await api.queue.enqueue(LongTask);
    const worker = await start();
    await until(task, { progress: 'halfway' });
    await worker.stop('SIGKILL');

    await startWorkerHere();
    expect(await api.queue.waitFor(task)).toMatchObject({
      state: 'succeeded',
      attempts: 1,
      result: 'resumed from page 7',
    });
  });

  it('is killed by a task only so often, and then the task has failed', async () => {
    const { api, env, startWorkerHere } = await setUp();
    const task = await api.queue.enqueue(LethalTask);
    for (const _death of [1, 2])
      expect(await (await using(spawnApp(ENTRY, env))).exited).toBeNull();

    // A lower limit than the default, which would take two more deaths.
    const lastWorker = await startWorkerHere({ maxStalls: 1 });
    const failed = await lastWorker.queue.waitFor(task);
    expect(failed).toMatchObject({
      state: 'failed',
      error: { message: expect.stringContaining('died or hung 2 times') },
    });
  });

  it('that dies just after a commit has still enqueued its task', async () => {
    const { api, start, startWorkerHere } = await setUp();
    const doomed = await start({ ROLE: 'api' });
    await expect(
      request(doomed.url).post('/crash/after-commit'),
    ).rejects.toThrow('socket hang up');

    const [id] = await marks(api);
    await startWorkerHere();
    expect((await api.queue.waitFor(id)).state).toBe('succeeded');
  });

  it('on SIGTERM fails readiness, ends streams, and lets requests and tasks finish with all they need', async () => {
    const { api, start, until } = await setUp();
    const app = await start({ TASK_STALL_MS: '30000' });
    const task = await api.queue.enqueue(LastWordsTask);
    const idle = await api.queue.enqueue(FollowUpTask, undefined, {
      delayMs: 3_600_000,
    });
    const stream = await using(
      openStream(`${app.url}/v1/tasks/${idle.id}/events`),
    );
    const requests = Promise.all(
      times(20, () => request(app.url).post('/crash/slow')),
    );
    await until(task, { progress: 'waiting' });
    await eventually(async () =>
      expect(await marks(api, 'request accepted')).toHaveLength(20),
    );

    const exited = app.stop();
    await eventually(() => request(app.url).get('/health/ready').expect(503));
    await request(app.url).post('/crash/slow').expect(503);
    await stream.ended;
    await api
      .get(Database)
      .db.insertInto('marks')
      .values({ text: 'go on' })
      .execute();

    expect((await requests).map(({ status }) => status)).toEqual(
      times(20, () => 201),
    );
    expect(await exited).toBe(0);
    const { state, result } = await api.queue.waitFor(task);
    expect([state, await marks(api, 'last words')]).toEqual([
      'succeeded',
      ['last words'],
    ]);
    expect((await api.queue.get(result!))?.state).toBe('queued');
    expect(app.output()).not.toMatch(/ERROR|Stopped waiting/);
  });

  it('on SIGTERM requeues a task that outlasts the grace, without using an attempt', async () => {
    const { api, start, startWorkerHere, until } = await setUp();
    const task = await api.queue.enqueue(LongTask);
    const worker = await start({
      SHUTDOWN_GRACE_MS: '100',
      TASK_STALL_MS: '30000',
    });
    await until(task, { progress: 'halfway' });

    expect(await worker.stop()).toBe(0);
    expect(await api.queue.get(task)).toMatchObject({
      state: 'queued',
      attempts: 0,
      error: null,
    });
    await startWorkerHere();
    expect(await api.queue.waitFor(task)).toMatchObject({
      attempts: 1,
      result: 'resumed from page 7',
    });
  });

  it("on SIGTERM exits in time with the queue's server down", async () => {
    const { api, stores, start, until } = await setUp();
    const setting = backend === 'Redis' ? 'REDIS_URL' : 'DATABASE_URL';
    const proxy = await using(startProxy(stores.env[setting]!));
    const worker = await start({
      [setting]: proxy.url,
      SHUTDOWN_GRACE_MS: '100',
    });
    await until(await api.queue.enqueue(LongTask), { progress: 'halfway' });
    proxy.close();
    // The last resort, 2.8 s past the grace, would exit with 1.
    expect(await worker.stop()).toBe(0);
  });
});
