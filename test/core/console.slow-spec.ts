import { Controller, Get } from '@nestjs/common';
import { sql } from 'kysely';
import request from 'supertest';
import { Task } from '../../src/background-task/index.js';
import type { Overview } from '../../src/console/overview.types.js';
import { Database } from '../../src/database/index.js';
import { eventually, type TestApp } from '../../src/testing/index.js';
import {
  relayModule,
  RelayTask,
  startRecorder,
} from '../observability/fixtures/relay.js';
import { createStores, describeOnBackends } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createCoreApp } from '../support/core.js';

@Task({ name: 'flaky', attempts: 2, backoff: { delayMs: 1 } })
class FlakyTask {
  run(_: undefined, { attempt }: { attempt: number }) {
    if (attempt === 1) throw new Error('Not yet');
  }
}

const overviewOf = async (app: TestApp, period = 'hour'): Promise<Overview> =>
  (
    await request(app.server)
      .get('/v1/console/overview')
      .query({ period })
      .expect(200)
  ).body;

async function totalsOf(app: TestApp, period?: string) {
  const { activity } = await overviewOf(app, period);
  const sum = (field: 'succeeded' | 'retried' | 'failed') =>
    activity.reduce((total, step) => total + step[field], 0);
  return [sum('succeeded'), sum('retried'), sum('failed')];
}

describeOnBackends("the console's overview", (backend) => {
  const closing = closeAfterEach();

  it('shows an API process what the workers did, and no other application', async () => {
    const { env } = await closing(createStores(backend));
    const upstream = await closing(startRecorder());
    const start = (own: Record<string, string>) =>
      createCoreApp({
        imports: [relayModule(upstream.url)],
        providers: [FlakyTask],
        env: { ...env, ...own },
      });
    const api = await closing(start({ ROLE: 'api' }));
    const stranger = await closing(start({ TASK_PREFIX: 'other' }));
    const worker = await closing(start({ ROLE: 'worker' }));

    await api.queue.waitFor(await api.queue.enqueue(FlakyTask));
    for (const status of ['200', '503', '503', 'reset'])
      await api.queue.waitFor(
        await api.queue.enqueue(RelayTask, { status, key: 'hush' }),
      );

    await eventually(async () => {
      const { clients } = await overviewOf(api);
      expect(clients).toMatchObject([
        {
          name: 'StatusClient',
          calls: { '2xx': 1, '5xx': 2, error: 1 },
          recent: ['HttpNetworkError', '503', '503', '200'].map((result) => ({
            result,
            route: '/status/{status}',
          })),
        },
      ]);
      // The worker's breaker is half-open once its rest is over.
      const { closed, open, 'half-open': halfOpen } = clients[0].breakers;
      expect([closed, open + halfOpen]).toEqual([1, 1]);
    }, 15_000);
    const overview = await overviewOf(api);
    expect(JSON.stringify(overview)).not.toContain('hush');
    expect(overview.processes).toMatchObject([
      { role: 'worker', consumer: 'running', silent: false, attempts: 6 },
      { role: 'api', consumer: 'off', silent: false, attempts: 0 },
    ]);
    expect(await totalsOf(api)).toEqual([2, 1, 3]);
    expect(await totalsOf(stranger)).toEqual([0, 0, 0]);

    // A shutdown writes the last counts, and leaves no process behind.
    await api.queue.waitFor(await api.queue.enqueue(FlakyTask));
    await worker.nest.close();
    expect(await totalsOf(api, 'day')).toEqual([3, 2, 3]);
    expect((await overviewOf(api)).processes).toMatchObject([{ role: 'api' }]);
  });
});

describe('the console', () => {
  const closing = closeAfterEach();

  it('charts an hour and a day, and deletes older counts', async () => {
    const app = await closing(createCoreApp({ providers: [FlakyTask] }));
    const { db } = app.get(Database);
    await sql`
      insert into console_activity
      select '', date_trunc('minute', now() - age), '', 'failed', count
      from (values (interval '30 minutes', 1), ('3 hours', 10), ('26 hours', 100)) as ages (age, count)`.execute(
      db,
    );

    expect((await overviewOf(app)).activity).toHaveLength(60);
    expect(await totalsOf(app, 'hour')).toEqual([0, 0, 1]);
    expect(await totalsOf(app, 'day')).toEqual([0, 0, 11]);
    await request(app.server)
      .get('/v1/console/overview?period=year')
      .expect(400);

    await app.queue.enqueue(FlakyTask);
    await eventually(async () => {
      const { rows } =
        await sql`select from console_activity where outcome = 'failed'`.execute(
          db,
        );
      expect(rows).toHaveLength(2);
    });
  });

  it('marks a process that has gone silent, and in time forgets it', async () => {
    const app = await closing(createCoreApp());
    await eventually(async () =>
      expect((await overviewOf(app)).processes).toHaveLength(1),
    );
    await sql`
      insert into console_processes
      select gen_random_uuid(), prefix, now() - age, report
      from console_processes, (values (interval '1 minute'), ('11 minutes')) as ages (age)`.execute(
      app.get(Database).db,
    );

    const { processes } = await overviewOf(app);
    expect(processes.map(({ silent }) => silent)).toEqual([false, true]);

    await closing(
      createCoreApp({ env: { DATABASE_URL: app.get(Database).url } }),
    );
    await eventually(async () => {
      const { rows } =
        await sql`select from console_processes where "seenAt" < now() - interval '10 minutes'`.execute(
          app.get(Database).db,
        );
      expect(rows).toEqual([]);
    });
  });

  it('is for admins only', async () => {
    const app = await closing(
      createCoreApp({ env: { API_KEYS: 'root:admin:a,ann:user:u' } }),
    );
    for (const path of [
      '/admin',
      '/admin/console/app.js',
      '/admin/console/lib/lit-html/lit-html.js',
      '/v1/console/overview',
    ]) {
      const get = () => request(app.server).get(path);
      await get().expect(401).expect('WWW-Authenticate', /Basic/);
      await get().auth('', 'u').expect(403);
      await get().auth('', 'a').expect(200);
    }
  });

  it('leaves /admin to an application that has its own', async () => {
    @Controller('admin')
    class OwnController {
      @Get()
      page() {
        return 'Ours';
      }
    }
    const app = await closing(
      createCoreApp({
        imports: [{ module: class Own {}, controllers: [OwnController] }],
      }),
    );
    await request(app.server).get('/admin').expect(200, 'Ours');
    await request(app.server)
      .get('/admin/console/')
      .expect(200, /<title>Console/);
  });
});
