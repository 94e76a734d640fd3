import { Controller, Get, Res } from '@nestjs/common';
import type { Response } from 'express';
import request from 'supertest';
import {
  BackgroundTaskModule,
  Task,
  TaskMonitor,
} from '../../src/background-task/index.js';
import { isTracing } from '../../src/scope/index.js';
import { eventually, type TestApp } from '../../src/testing/index.js';
import {
  createStores,
  describeOnBackends,
  type Stores,
} from '../support/backends.js';
import { createCoreApp } from '../support/core.js';
import { captureLogs } from '../support/logs.js';
import { startProxy } from '../support/tcp-proxy.js';
import {
  relayModule,
  RelayTask,
  startRecorder,
  StatusClient,
} from './fixtures/relay.js';

const ADMIN = 'admin-0123456789abcdef0123456789abcdef';
const USER = 'user-0123456789abcdef0123456789abcdef';

@Task({ name: 'parked', queue: 'paused' })
class ParkedTask {
  async run() {}
}

@Controller('unanswered')
class UnansweredController {
  @Get()
  hangUp(@Res() response: Response) {
    response.destroy();
  }
}

describeOnBackends('monitoring', (backend) => {
  const logs = captureLogs();
  let stores: Stores;
  let proxy: Awaited<ReturnType<typeof startProxy>>;
  let upstream: Awaited<ReturnType<typeof startRecorder>>;
  let app: TestApp;

  beforeAll(async () => {
    stores = await createStores(backend);
    upstream = await startRecorder();
    const queueUrl = backend === 'Redis' ? 'REDIS_URL' : 'DATABASE_URL';
    proxy = await startProxy(stores.env[queueUrl]!);
    app = await createCoreApp({
      imports: [
        relayModule(upstream.url),
        BackgroundTaskModule.registerQueue({ name: 'paused' }),
      ],
      controllers: [UnansweredController],
      providers: [ParkedTask],
      env: {
        ...stores.env,
        [queueUrl]: proxy.url,
        API_KEYS: `root:admin:${ADMIN},ada:user:${USER}`,
      },
      override: logs.override,
    });
  });
  afterAll(async () => {
    await app.close();
    proxy.close();
    upstream.close();
    await stores.close();
  });

  const asAdmin = (path: string) =>
    request(app.server).get(path).set('X-API-Key', ADMIN);

  /** Each series of a scrape, with its value. */
  async function scrape(): Promise<Record<string, number>> {
    const { text } = await asAdmin('/metrics')
      .expect(200)
      .expect('Content-Type', /^text\/plain/);
    const samples = [...text.matchAll(/^(\w.*) (\S+)$/gm)];
    return Object.fromEntries(
      samples.map(([, series, value]) => [series, Number(value)]),
    );
  }

  it.each([
    '/metrics',
    '/v1/http-calls',
    '/admin/queues',
    '/admin/queues/api/queues',
  ])('shows %s only to admins', async (path) => {
    await request(app.server)
      .get(path)
      .expect(401)
      .expect('WWW-Authenticate', /Basic/);
    await request(app.server).get(path).set('X-API-Key', USER).expect(403);
    await request(app.server).get(path).auth('', ADMIN).expect(200);
  });

  it('logs and measures each request by its route, without the query', async () => {
    logs.lines.length = 0;
    await asAdmin('/relays/one?key=hush');
    await asAdmin('/relays/two');
    await asAdmin('/no/such/route?key=hush');
    await asAdmin('/unanswered').catch(() => {});
    await asAdmin('/health/live');

    await eventually(() =>
      expect(logs.matching(' Access')).toEqual([
        expect.stringMatching(
          /^log GET \/relays\/:name { status: 200, durationMs: [\d.]+, subject: 'root' }/,
        ),
        expect.stringContaining('log GET /relays/:name { status: 200'),
        expect.stringContaining('log GET /no/such/route { status: 404'),
        expect.stringContaining('log GET /unanswered { status: 499'),
        expect.stringContaining('debug GET /health/live { status: 200'),
      ]),
    );
    expect(await scrape()).toMatchObject({
      'http_request_duration_seconds_count{method="GET",route="/relays/:name",status="200"}': 2,
      'http_request_duration_seconds_count{method="GET",route="(other)",status="404"}': 1,
      process_resident_memory_bytes: expect.any(Number),
    });
  });

  it('does not trace without a collector', () => {
    expect(isTracing()).toBe(false);
  });

  it('measures tasks, fireAndForget, calls and the breaker', async () => {
    expect(await scrape()).toMatchObject({
      'http_client_breaker_state{client="StatusClient"}': 0,
    });
    for (const status of ['200', '503', '503', '503'])
      await app.queue
        .enqueue(RelayTask, { status, key: '' })
        .then(({ id }) => app.queue.waitFor(id).catch(() => {}));
    app.queue.fireAndForget(StatusClient, (client) => client.ask(200));
    await app.tasks.firedAndForgotten();

    const task = 'queue="tasks",task="relay"';
    const call = 'client="StatusClient",method="GET",route="/status/{status}"';
    await scrape(); // totals must not grow with each scrape
    expect(await scrape()).toMatchObject({
      [`task_wait_duration_seconds_count{${task}}`]: 4,
      [`task_run_duration_seconds_count{${task},outcome="succeeded"}`]: 1,
      [`task_run_duration_seconds_count{${task},outcome="failed"}`]: 3,
      'fire_and_forget_total{outcome="failed"}': 1,
      [`http_client_call_duration_seconds_count{${call},status_class="5xx"}`]: 3,
      [`http_client_call_duration_seconds_count{${call},status_class="error"}`]: 1,
      'http_client_breaker_state{client="StatusClient"}': 2,
    });
  });

  it('shows what waits, in the metrics and on a dashboard that changes nothing', async () => {
    await app
      .get(TaskMonitor)
      .queues.find(({ name }) => name === 'paused')!
      .pause();
    await app.queue.enqueue(ParkedTask, undefined);
    const { id } = await app.queue.enqueue(ParkedTask, undefined, {
      delayMs: 600_000,
    });

    await eventually(async () => {
      const metrics = await scrape();
      expect(metrics).toMatchObject({
        task_queue_up: 1,
        'task_queue_depth{queue="paused",state="waiting"}': 1,
        'task_queue_depth{queue="paused",state="delayed"}': 1,
      });
      expect(
        metrics['task_queue_oldest_waiting_seconds{queue="paused"}'],
      ).toBeGreaterThan(0);
    });

    const job = `/admin/queues/api/queues/paused/${id}`;
    const refused = await request(app.server)
      .put(`${job}/promote`)
      .set('X-API-Key', ADMIN)
      .expect(405);
    expect(refused.body.detail).toContain('read-only');
    expect((await asAdmin(job)).body).toMatchObject({
      status: 'delayed',
      job: { name: 'parked' },
    });
  });

  it("answers a scrape while the queue's server is down", async () => {
    proxy.close();
    const metrics = await scrape();
    await proxy.restore();
    expect(metrics.task_queue_up).toBe(0);
    expect(Object.keys(metrics).join()).not.toContain('task_queue_depth');
    await eventually(async () =>
      expect((await scrape()).task_queue_up).toBe(1),
    );
  });
});
