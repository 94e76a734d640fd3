import { Redis } from 'ioredis';
import { sql } from 'kysely';
import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { LockLostError } from '../../../src/background-task/index.js';
import { Database, UnitOfWork } from '../../../src/database/index.js';
import { ScopeRunner } from '../../../src/scope/index.js';
import { eventually } from '../../../src/testing/index.js';
import { Once, script, type Run } from '../../fixtures/scripted.module.js';
import { Ordered, WaitingModule } from '../../fixtures/waiting.module.js';
import {
  createStores,
  describeOnBackends,
  describeOnRedis,
} from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { aborted, gate } from '../../support/gate.js';
import { execute } from '../../support/sql.js';
import { startProxy } from '../../support/tcp-proxy.js';
import {
  createTaskApp,
  endsOf,
  failing,
  marks,
  rawQueue,
} from '../task-app.js';

const using = closeAfterEach();
/** A worker trusts its lock for 1.8 s. */
const TASK_STALL_MS = '3000';
/** No timer fires meanwhile, as in a process that is stopped or swapped out. */
const freeze = (ms: number) =>
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
const mark = ({ db }: UnitOfWork, text: string) =>
  db.insertInto('marks').values({ text }).execute();
const outcomeOf = (work: Promise<unknown>) =>
  work.then(
    () => 'accepted',
    (error: Error) => error.name,
  );

describeOnBackends('A worker that may have lost its lock', (backend) => {
  it('aborts its attempt before the next task of the key starts elsewhere', async () => {
    const stores = await using(createStores(backend));
    const setting = backend === 'Redis' ? 'REDIS_URL' : 'DATABASE_URL';
    const link = await using(startProxy(stores.env[setting]!));
    const start = (env = {}) =>
      using(
        createTaskApp(stores, {
          imports: [WaitingModule],
          env: { TASK_STALL_MS, ...env },
        }),
      );
    const cutOff = await start({ [setting]: link.url });
    const events: unknown[] = [];
    const first = script(async ({ task }) => {
      if (events.push('first') > 1) return;
      await aborted(task.signal);
      events.push(task.signal.reason);
    }, 'key');
    const second = script(() => events.push('second'), 'key');
    const tasks = await cutOff.queue.enqueueMany(Ordered, [first, second]);
    await eventually(() => expect(events).toEqual(['first']));

    link.silence();
    const other = await start();
    expect(await endsOf(other, tasks)).toEqual(['succeeded', 'succeeded']);
    expect(events).toEqual([
      'first',
      expect.any(LockLostError),
      'first',
      'second',
    ]);
    await link.restore();
  });

  it('refuses commits, queries, checkpoints and enqueues when it wakes, before any timer has fired', async () => {
    const stores = await using(createStores(backend));
    const app = await using(createTaskApp(stores, { env: { TASK_STALL_MS } }));
    const outcomes = gate<string[]>();
    let runs = 0;
    const frozen = script(async ({ task, unitOfWork }) => {
      if (runs++) return task.lastCheckpoint ?? 'no checkpoint';
      const client = await app.get(Database).pool.connect();
      const commit = await outcomeOf(
        unitOfWork.transaction(async () => {
          await mark(unitOfWork, 'stale commit');
          freeze(1900);
        }),
      );
      const others = [
        mark(unitOfWork, 'stale query'),
        (async () => client.query(new pg.Query('select 1')))(),
        task.checkpoint('stale'),
        app.queue.enqueue(Once, script()),
        app.get(ScopeRunner).run(UnitOfWork, (inner) => mark(inner, 'inner')),
      ];
      client.release();
      outcomes.open([commit, ...(await Promise.all(others.map(outcomeOf)))]);
    });
    const task = await app.queue.enqueue(Once, frozen);

    expect(await outcomes.opened).toEqual(Array(6).fill('LockLostError'));
    expect(await app.queue.waitFor(task)).toMatchObject({
      attempts: 1,
      result: 'no checkpoint',
    });
    expect(await marks(app)).toEqual([]);
    expect(await app.tasks.enqueued(Once)).toHaveLength(1);
  });

  it('counts the loss, so that a task which always outlasts its lock ends', async () => {
    const stores = await using(createStores(backend));
    const app = await using(
      createTaskApp(stores, { env: { TASK_STALL_MS: '900' } }),
    );
    const hog = script(({ task }) => (freeze(700), task.checkpoint('late')));
    expect(
      await app.queue.waitFor(await app.queue.enqueue(Once, hog)),
    ).toMatchObject({
      state: 'failed',
      error: { message: expect.stringContaining('died or hung 4 times') },
    });
  });

  it('stores no checkpoint once the server has given the lock to another', async () => {
    const stores = await using(createStores(backend));
    const app = await using(createTaskApp(stores));
    const outcome = gate<string>();
    const { id } = await app.queue.enqueue(
      Once,
      script(async ({ task }) => {
        await task.checkpoint('own');
        const { DATABASE_URL, REDIS_URL } = stores.env;
        if (REDIS_URL) {
          const redis = new Redis(REDIS_URL);
          await redis.set(`bull:tasks:${task.id}:lock`, 'other');
          redis.disconnect();
        } else
          await execute(
            DATABASE_URL,
            `update bullmq.job set lock_token = 'other'`,
          );
        outcome.open(await outcomeOf(task.checkpoint('stale')));
      }),
    );
    expect(await outcome.opened).toBe('LockLostError');
    expect((await rawQueue(app).getJob(id))?.progress).toEqual({
      checkpoint: '"own"',
    });
  });
});

describe("The commit of a task's transaction on PostgreSQL", () => {
  async function commitAfter(
    step: (run: Run, url: string) => Promise<unknown>,
    level = 'read committed',
  ) {
    const stores = await using(createStores('PostgreSQL'));
    const app = await using(createTaskApp(stores));
    const outcome = gate<string>();
    const work = (run: Run) =>
      run.unitOfWork.transaction(async (db) => {
        await sql.raw(`set transaction isolation level ${level}`).execute(db);
        await mark(run.unitOfWork, 'written');
        await step(run, stores.env.DATABASE_URL);
      });
    let runs = 0;
    await app.queue.enqueue(
      Once,
      script(async (run) => runs++ || outcome.open(await outcomeOf(work(run)))),
    );
    return [await outcome.opened, await marks(app)];
  }

  /** As a stall check does it, while this worker's own deadline is far off. */
  const takeOver = (_: Run, url: string) =>
    execute(
      url,
      `update bullmq.job set lock_token = 'other' where id in (select id from bullmq.job for update)`,
    );

  it('is refused by the server once the job has gone to another worker', async () => {
    expect(await commitAfter(takeOver)).toEqual(['LockLostError', []]);
    expect(await commitAfter(takeOver, 'repeatable read')).toEqual([
      'error',
      [],
    ]);
  });

  it.each([
    ['keeps', async () => {}, ['accepted', ['written']]],
    ['has lost', takeOver, ['LockLostError', []]],
  ])(
    "proves the same for an ORM's own transaction, when the worker %s its lock",
    async (_, step, expected) => {
      const stores = await using(createStores('PostgreSQL'));
      const app = await using(createTaskApp(stores));
      const outcome = gate<string>();
      let runs = 0;
      const work = script(async (run) => {
        if (runs++) return;
        const client = await app.get(Database).pool.connect();
        await client.query('begin');
        await client.query(`insert into marks (text) values ('written')`);
        await step(run, stores.env.DATABASE_URL);
        outcome.open(await outcomeOf(client.query('commit')));
        client.release();
      });
      await app.queue.enqueue(Once, work);
      expect([await outcome.opened, await marks(app)]).toEqual(expected);
    },
  );

  it('goes through at a stricter isolation after a renewal and a change of progress', async () => {
    const stores = await using(createStores('PostgreSQL'));
    const app = await using(createTaskApp(stores, { env: { TASK_STALL_MS } }));
    const lockedUntil = async () =>
      execute(
        stores.env.DATABASE_URL,
        'select locked_until_ms from bullmq.job',
      );
    const long = script(({ task, unitOfWork }) =>
      unitOfWork.transaction(async (db) => {
        await sql`set transaction isolation level serializable`.execute(db);
        await mark(unitOfWork, 'written');
        const before = await lockedUntil();
        await eventually(async () =>
          expect(await lockedUntil()).not.toEqual(before),
        );
        await task.progress(1);
      }),
    );
    const task = await app.queue.enqueue(Once, long);
    expect([await endsOf(app, [task]), await marks(app)]).toEqual([
      ['succeeded'],
      ['written'],
    ]);
  });

  it('goes through under a role that may not read the queue', async () => {
    const role = `tenant_${randomUUID().slice(0, 8)}`;
    const asRole = async ({ unitOfWork: { db } }: Run) => {
      await sql.raw(`create role ${role}; set local role ${role}`).execute(db);
    };
    expect(await commitAfter(asRole)).toEqual(['accepted', ['written']]);
  });

  it('goes through when it is read-only, and still reports a statement that failed', async () => {
    const app = await using(
      createTaskApp(await using(createStores('PostgreSQL'))),
    );
    const database = app.get(Database);
    const run = (text: string) =>
      outcomeOf(
        database.transaction(() => database.pool.query(text).catch(() => {})),
      );
    const both = script(async () => [
      await run('set transaction read only'),
      await run('select 1/0'),
    ]);
    const { result } = await app.queue.waitFor(
      await app.queue.enqueue(Once, both),
    );
    expect(result).toEqual(['accepted', 'TransactionError']);
  });
});

describeOnRedis('After Redis has gone back to an older state', () => {
  it('keyed tasks that had ended keep their ends, and do not run after later tasks of their keys', async () => {
    const stores = await using(createStores('Redis'));
    const redis = new Redis(stores.env.REDIS_URL!);
    await using({ close: () => redis.disconnect() });
    const start = (ROLE: string) =>
      createTaskApp(stores, { imports: [WaitingModule], env: { ROLE } });
    const api = await using(start('api'));
    const runs: string[] = [];
    const noting = (name: string, key: string) =>
      script(() => runs.push(name), key);
    const older = await api.queue.enqueueMany(Ordered, [
      noting('a1', 'a'),
      failing('b'),
      noting('c1', 'c'),
    ]);
    await eventually(async () =>
      expect(await redis.zcard('bull:tasks:prioritized')).toBe(3),
    );
    const snapshot = await Promise.all(
      (await redis.keys('*')).map(
        async (key) => [key, await redis.dumpBuffer(key)] as const,
      ),
    );

    await api.queue.cancel(older[2]);
    const worker = await start('worker');
    const later = await api.queue.enqueueMany(
      Ordered,
      ['a', 'b', 'c'].map((key) => noting(`${key}2`, key)),
    );
    await endsOf(api, later);
    await worker.close();
    const restore = redis.multi().flushall();
    for (const [key, value] of snapshot) restore.restore(key, 0, value);
    await restore.exec();

    await using(start('worker'));
    expect(await endsOf(api, older)).toEqual([
      'succeeded',
      'failed',
      'cancelled',
    ]);
    expect(runs.toSorted()).toEqual(['a1', 'a2', 'b2', 'c2']);
  });
});
