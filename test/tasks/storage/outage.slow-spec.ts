import { Controller, Module, Post } from '@nestjs/common';
import { setTimeout as delay } from 'node:timers/promises';
import request from 'supertest';
import {
  AcceptsTask,
  BackgroundTaskQueue,
  TaskMonitor,
} from '../../../src/background-task/index.js';
import { eventually, type TestApp } from '../../../src/testing/index.js';
import { Once, script } from '../../fixtures/scripted.module.js';
import {
  createStores,
  describeOnBackends,
  describeOnRedis,
  type Backend,
} from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { createCoreApp } from '../../support/core.js';
import { openStream } from '../../support/event-stream.js';
import { gate } from '../../support/gate.js';
import { captureLogs } from '../../support/logs.js';
import { startRedis } from '../../support/redis.js';
import { startProxy } from '../../support/tcp-proxy.js';
import { createTaskApp, inTransaction } from '../task-app.js';

@Controller('work')
class WorkController {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  @Post()
  @AcceptsTask()
  start() {
    return this.queue.enqueue(Once, script());
  }
}

@Module({ controllers: [WorkController] })
class WorkModule {}

const using = closeAfterEach();
const ready = (app: TestApp) => request(app.server).get('/health/ready');

/** An application that reaches its queue's server through a proxy. */
async function behindProxy(
  backend: Backend,
  env = {},
  { override } = captureLogs(),
) {
  const stores = await using(createStores(backend));
  const setting = backend === 'Redis' ? 'REDIS_URL' : 'DATABASE_URL';
  const proxy = await using(startProxy(stores.env[setting]!));
  const app = await using(
    createTaskApp(stores, {
      imports: [WorkModule],
      override,
      env: { [setting]: proxy.url, ...env },
    }),
  );
  return { app, proxy, stores };
}

describeOnBackends('An outage of the queue', (backend) => {
  it('is survived for 10 seconds: 503 meanwhile, and then work and streams resume', async () => {
    const { app, proxy } = await behindProxy(backend);
    const [started, hold] = [gate(), gate()];
    const running = await app.queue.enqueue(
      Once,
      script(() => (started.open(), hold.opened)),
    );
    const delayed = await app.queue.enqueue(
      Once,
      script(({ task }) => task.emit('back')),
      { delayMs: 5000 },
    );
    const live = await using(
      openStream(`${app.url}/v1/tasks/${delayed.id}/events`),
    );
    await started.opened;

    proxy.close();
    const outage = delay(10_000); // its length is the case under test
    hold.open(); // so this task's success cannot be recorded yet
    await request(app.server)
      .post('/work')
      .expect(503)
      .expect('Retry-After', '1');
    await expect(
      app.queue.enqueueMany(Once, [script(), script()]),
    ).rejects.toThrow('unavailable');
    expect((await ready(app).expect(503)).body.error.queue.status).toBe('down');
    await request(app.server).get('/health/live').expect(200);
    await outage;
    await proxy.restore();

    expect((await live.ended).slice(-2)).toMatchObject([
      { data: 'back' },
      { data: { state: 'succeeded' } },
    ]);
    expect(await app.queue.waitFor(running)).toMatchObject({
      state: 'succeeded',
      attempts: 1,
    });
    await eventually(() => ready(app).expect(200));
    const { body } = await request(app.server).post('/work').expect(202);
    await app.queue.waitFor(body.id);
    // Nothing that was refused has been held back.
    const stored = (await app.tasks.enqueued(Once)).map(({ id }) => id);
    expect(new Set(stored)).toEqual(new Set([running.id, delayed.id, body.id]));
  });

  it('during shutdown does not lose the outcome of a task that has ended', async () => {
    const logs = captureLogs();
    const { app, proxy, stores } = await behindProxy(
      backend,
      { SHUTDOWN_GRACE_MS: '30000' },
      logs,
    );
    const [started, hold] = [gate(), gate()];
    const task = await app.queue.enqueue(
      Once,
      script(() => (started.open(), hold.opened)),
    );
    await started.opened;
    const closed = app.close();
    await eventually(() =>
      expect(app.get(TaskMonitor).consumerStatus).toBe('stopped'),
    );

    proxy.close();
    hold.open();
    await eventually(() =>
      expect(logs.matching('trouble with the queue')).not.toEqual([]),
    );
    await proxy.restore();
    await closed;
    const api = await using(createTaskApp(stores, { env: { ROLE: 'api' } }));
    expect(await api.queue.get(task)).toMatchObject({
      state: 'succeeded',
      attempts: 1,
    });
  });

  it('is noticed when the server falls silent', async () => {
    const { app, proxy } = await behindProxy(backend, { ROLE: 'api' });
    await request(app.server).post('/work').expect(202);
    proxy.silence();
    await request(app.server).post('/work').expect(503);
    await proxy.restore();
    expect(await eventually(() => app.tasks.enqueued(Once))).toHaveLength(1);
  });
});

describeOnRedis('Redis', () => {
  it('takes a task through the outbox while it is down, and another process forwards it', async () => {
    const { app, proxy, stores } = await behindProxy('Redis', { ROLE: 'api' });
    proxy.close();
    const task = await inTransaction(app, () =>
      app.queue.enqueue(Once, script()),
    );
    await request(app.server).get(`/v1/tasks/${task.id}`).expect(200);

    const worker = await using(createTaskApp(stores));
    expect((await worker.queue.waitFor(task)).state).toBe('succeeded');
  });

  it('is warned about, at start and in health, when it may evict tasks', async () => {
    const { warn } = console;
    await using({ close: () => (console.warn = warn) });
    console.warn = () => {}; // BullMQ prints a warning of its own
    const redis = await startRedis('--maxmemory-policy', 'allkeys-lru');
    await using({ close: () => redis.stop() });
    const logs = captureLogs();
    const app = await using(
      createCoreApp({ env: { REDIS_URL: redis.url }, override: logs.override }),
    );
    expect(logs.matching('Set maxmemory-policy to noeviction')).toHaveLength(1);
    expect((await ready(app).expect(200)).body.details.queue.warning).toContain(
      'allkeys-lru',
    );
  });
});
