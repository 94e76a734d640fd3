import { Redis } from 'ioredis';
import { randomUUID } from 'node:crypto';
import { createRequire } from 'node:module';
import request from 'supertest';
import { TaskMonitor } from '../../../src/background-task/index.js';
import { QueueBackend } from '../../../src/background-task/storage/queue-backend.js';
import { eventually, type TestApp } from '../../../src/testing/index.js';
import { Once, script, Thrice } from '../../fixtures/scripted.module.js';
import {
  Ordered,
  Single,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { spawnApp } from '../../support/app-process.js';
import {
  createStores,
  describeOnBackends,
  describeOnRedis,
  describeWith,
} from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { createCoreApp } from '../../support/core.js';
import { times } from '../../support/gate.js';
import { startPgBouncer } from '../../support/pgbouncer.js';
import { startRedis } from '../../support/redis.js';
import { execute, openSession } from '../../support/sql.js';
import { startProxy } from '../../support/tcp-proxy.js';
import {
  blocking,
  createTaskApp,
  endsOf,
  HOUR,
  inTransaction,
  rawQueue,
  tune,
} from '../task-app.js';

const using = closeAfterEach();
const ready = (app: TestApp) => request(app.server).get('/health/ready');
const runOne = async (app: TestApp) =>
  (await app.queue.waitFor(await app.queue.enqueue(Once, script()))).state;

describe('PostgreSQL', () => {
  async function migrated() {
    const stores = await using(createStores('PostgreSQL'));
    await (await createTaskApp(stores)).close();
    return { stores, url: stores.env.DATABASE_URL };
  }

  it('lets the application start during a backup', async () => {
    const { stores, url } = await migrated();
    const dump = await using(openSession(url));
    const [{ tables }] = await dump.query(
      `select string_agg(format('%I.%I', schemaname, tablename), ',') as tables from pg_tables where schemaname in ('public', 'bullmq')`,
    );
    await dump.query(
      `begin isolation level repeatable read, read only; lock table ${tables} in access share mode`,
    );
    expect(await runOne(await using(createTaskApp(stores)))).toBe('succeeded');
  });

  it('serves a role that may not alter the schema, once another has migrated it', async () => {
    const { env } = await using(createStores('PostgreSQL'));
    const role = `app_${randomUUID().slice(0, 8)}`;
    await execute(
      env.DATABASE_URL,
      `create role ${role} login password 'pa%ss'`,
    );
    await using({
      close: () =>
        execute(env.DATABASE_URL, `drop owned by ${role}; drop role ${role}`),
    });
    // With a bare % in the password, as pg takes it.
    const DATABASE_URL = env.DATABASE_URL.replace(
      /\/\/.*@/,
      `//${role}:pa%ss@`,
    );
    await expect(createCoreApp({ env: { DATABASE_URL } })).rejects.toThrow(
      'Run "npm run migrate"',
    );

    const migration = await using(spawnApp('src/migrate.js', env));
    expect([await migration.exited, migration.output()]).toEqual([
      0,
      expect.stringContaining('up to date'),
    ]);
    await execute(
      env.DATABASE_URL,
      `grant usage on schema bullmq to ${role};
       grant select, insert, update, delete on all tables in schema public, bullmq to ${role};
       grant usage on all sequences in schema public, bullmq to ${role}`,
    );
    const app = await using(
      createCoreApp({ providers: [Once], env: { DATABASE_URL } }),
    );
    expect(
      await endsOf(app, [await app.queue.enqueueBatch(Once, [script()])]),
    ).toEqual(['succeeded']);
  });

  it('is not ready while it is read-only', async () => {
    const { stores, url } = await migrated();
    await execute(
      url,
      `alter database ${new URL(url).pathname.slice(1)} set default_transaction_read_only = on`,
    );
    const app = await using(createTaskApp(stores, { env: { ROLE: 'api' } }));
    expect((await ready(app).expect(503)).body.error.queue.status).toBe('down');
  });

  it('takes no task from a worker because the clock of another is ahead', async () => {
    const stores = await using(createStores('PostgreSQL'));
    const app = await using(createTaskApp(stores));
    const { payload, started, finish } = blocking();
    const task = await app.queue.enqueue(Once, payload);
    await started;
    const { now } = Date;
    await using({ close: () => (Date.now = now) });
    Date.now = () => now() + HOUR;
    for (const _check of [1, 2, 3])
      expect(await rawQueue(app).getBackend().moveStalledJobsToWait()).toEqual(
        [],
      );
    Date.now = now;
    finish();
    await app.queue.waitFor(task);
    expect((await rawQueue(app).getJob(task.id))?.stalledCounter).toBe(0);
  });

  it('starts on tasks that fall due together before it has moved them all', async () => {
    const { stores, url } = await migrated();
    const api = await using(createTaskApp(stores, { env: { ROLE: 'api' } }));
    const { payload, started } = blocking();
    await api.queue.enqueueMany(Once, Array(10_000).fill(payload), {
      delayMs: 1,
    });
    await using(
      createTaskApp(stores, {
        env: { TASK_CONCURRENCY: '1', SHUTDOWN_GRACE_MS: '0' },
      }),
    );
    await started;
    const [{ count }] = await execute(
      url,
      `select count(*)::int from bullmq.job where state = 'waiting'`,
    );
    expect(count).toBeLessThan(2000);
  });

  it("finds every table and function in BullMQ's statements without a search_path", async () => {
    const app = await using(
      createTaskApp(await using(createStores('PostgreSQL'))),
    );
    const { SQL_COMMANDS } = createRequire(import.meta.url)(
      'bullmq/dist/cjs/postgres/sql-scripts.js',
    );
    const faults = [];
    for (const [name, text] of Object.entries<string>(SQL_COMMANDS)) {
      if (name.startsWith('listen')) continue;
      const prepare = `prepare "${name}" as ${text}`;
      const error = await Object(app.get(QueueBackend).connection)
        .query(prepare, [])
        .catch((thrown: unknown) => thrown);
      if (/does not exist/.test(error.message))
        faults.push(`${name}: ${error.message}`);
    }
    expect([Object.keys(SQL_COMMANDS).length > 50, faults]).toEqual([true, []]);
  });
});

describeWith('pgbouncer')('Behind PgBouncer in transaction mode', () => {
  it('the default backend migrates, and runs tasks of every kind', async () => {
    const stores = await using(createStores('PostgreSQL'));
    const { url: DATABASE_URL } = await using(
      startPgBouncer(stores.env.DATABASE_URL),
    );
    const start = (ROLE: string) =>
      using(
        createTaskApp(stores, {
          imports: [WaitingModule],
          env: { DATABASE_URL, ROLE },
        }),
      );
    const [api] = [await start('api'), await start('worker')];
    const { queue } = api;
    const stuck = blocking();
    const cancelled = await queue.enqueue(Single, stuck.payload);
    const retried = script(({ task }) =>
      task
        .emit('try')
        .then(() => task.attempt > 1 || Promise.reject(new Error('no'))),
    );
    const tasks = await inTransaction(api, async () => {
      const batch = await queue.enqueueBatch(
        Ordered,
        times(20, (n) => script(undefined, n % 3)),
      );
      return [
        batch,
        await queue.enqueue(Thrice, retried, { after: batch.id, delayMs: 50 }),
      ];
    });
    await stuck.started;
    await queue.cancel(cancelled);
    expect(await endsOf(api, [...tasks, cancelled])).toEqual([
      'succeeded',
      'succeeded',
      'cancelled',
    ]);
    await ready(api).expect(200);
    expect(await api.get(TaskMonitor).depths()).toContainEqual(
      expect.objectContaining({ queue: 'tasks', waiting: 0 }),
    );
  });
});

describeOnRedis('Redis', () => {
  async function redisWith(...settings: string[]) {
    const redis = await startRedis(...settings);
    const { url } = redis;
    await using({ close: () => redis.stop() });
    const client = new Redis(url).on('error', () => {});
    await using({ close: () => client.disconnect() });
    return { url, client, port: new URL(url).port };
  }

  it.each([
    [
      'in cluster mode',
      ['--cluster-enabled', 'yes'],
      '',
      'it is in cluster mode',
    ],
    ['without the database', [], '/99', 'DB index is out of range'],
  ])('fails start-up when it is %s', async (_what, settings, path, message) => {
    const { url } = await redisWith(...settings);
    await expect(
      createCoreApp({ env: { REDIS_URL: url + path } }),
    ).rejects.toThrow(message);
  });

  it('is followed to its new primary after a failover', async () => {
    const [old, next] = [await redisWith(), await redisWith()];
    const name = await using(startProxy(old.url));
    const app = await using(
      createCoreApp({ providers: [Once], env: { REDIS_URL: name.url } }),
    );
    expect(await runOne(app)).toBe('succeeded');

    await old.client.replicaof('127.0.0.1', next.port);
    await ready(app).expect(503);
    name.steerTo(next.url);
    await eventually(() => ready(app).expect(200));
    expect(await eventually(() => runOne(app))).toBe('succeeded');
  });

  it('gets its limits and released tasks back after it has lost its data', async () => {
    const { url, client } = await redisWith();
    const app = await using(
      createCoreApp({
        imports: [WaitingModule],
        env: { REDIS_URL: url },
      }),
    );
    let runs = 0;
    const task = await app.queue.enqueue(
      Ordered,
      script(({ task }) => runs++ || task.snooze(HOUR), 'key'),
    );
    await eventually(async () =>
      expect(await rawQueue(app).getJobState(task.id)).toBe('delayed'),
    );
    await client.flushall();

    expect(await endsOf(app, [task])).toEqual(['succeeded']);
    expect(await client.hget('bull:single:meta', 'concurrency')).toBe('1');
  });
});

describeOnBackends('Under strain', (backend) => {
  it('tasks that each hold the thread for a part of stallMs keep their locks', async () => {
    const stores = await using(createStores(backend));
    const api = await using(createTaskApp(stores, { env: { ROLE: 'api' } }));
    let runs = 0;
    const busy = script(
      () =>
        void Atomics.wait(
          new Int32Array(new SharedArrayBuffer(4)),
          0,
          0,
          (runs++, 300),
        ),
    );
    const tasks = await api.queue.enqueueMany(Once, Array(10).fill(busy));
    await using(createTaskApp(stores, { env: { TASK_STALL_MS: '3000' } }));
    expect([await endsOf(api, tasks), runs]).toEqual([
      times(10, () => 'succeeded'),
      10,
    ]);
  });

  it('a queue that has emptied is not full', async () => {
    const app = await using(createTaskApp(await using(createStores(backend))));
    await using(tune(app, { maxBacklog: 5 }));
    for (const _round of [1, 2]) {
      const tasks = await app.queue.enqueueMany(
        Once,
        times(5, () => script()),
      );
      expect(await endsOf(app, tasks)).toEqual(times(5, () => 'succeeded'));
    }
  });
});
