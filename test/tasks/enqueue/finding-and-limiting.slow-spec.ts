import { Body, Controller, Post } from '@nestjs/common';
import { Redis } from 'ioredis';
import { randomUUID } from 'node:crypto';
import request from 'supertest';
import {
  AcceptsTask,
  BackgroundTaskQueue,
  Task,
  TaskFailed,
  TaskOperations,
  TaskSchedules,
} from '../../../src/background-task/index.js';
import { Retention } from '../../../src/background-task/upkeep/retention.service.js';
import { eventually } from '../../../src/testing/index.js';
import {
  Once,
  script,
  Scripted,
  scriptedTask,
} from '../../fixtures/scripted.module.js';
import { Single, WaitingModule } from '../../fixtures/waiting.module.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { createCoreApp } from '../../support/core.js';
import { times } from '../../support/gate.js';
import { execute } from '../../support/sql.js';
import {
  as,
  blocking,
  createTaskApp,
  endsOf,
  failing,
  HOUR,
  inTransaction,
  statesOf,
  tune,
  useTaskApp,
} from '../task-app.js';

const key = ({ data }: Scripted) => data as string;
const tags = ({ data }: Scripted) => [data].flat() as string[];
const Tagged = scriptedTask({ name: 'tagged', attempts: 1, tags });
const Debounced = scriptedTask({
  name: 'debounced',
  tags,
  debounce: { key: () => 'one', quietMs: HOUR },
});
const Unique = scriptedTask({
  name: 'unique',
  attempts: 1,
  unique: { key },
  tags,
});
const Lasting = scriptedTask({
  name: 'lasting',
  unique: { key, forMs: HOUR },
  tags,
});
const Stubborn = scriptedTask({
  name: 'stubborn',
  attempts: Infinity,
  expiresAfterMs: 600,
  backoff: { delayMs: HOUR },
});

@Controller('lasting')
class LastingController {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  @Post()
  @AcceptsTask()
  start(@Body() payload: Scripted) {
    return this.queue.enqueue(Lasting, payload);
  }
}

const using = closeAfterEach();
const later = { delayMs: HOUR };

describeOnBackends('Tasks', (backend) => {
  const t = useTaskApp(backend, {
    controllers: [LastingController],
    providers: [Tagged, Debounced, Unique, Lasting, Stubborn],
  });
  const tagged = async (tag: string) => {
    const ids = [];
    for await (const { id } of t.app.queue.tagged(tag)) ids.push(id);
    return ids;
  };
  const ended = async (type: typeof Once, payload: Scripted) =>
    t.app.queue.waitFor(await t.app.queue.enqueue(type, payload));

  describe('with tags', () => {
    it('are found newest first, whoever enqueued them and wherever they are, but not after a rollback', async () => {
      const { queue } = t.app;
      const payload = script(undefined, ['invoice:1', "it's"]);
      const first = await ended(Tagged, payload);
      const many = await as(t.app, { tenant: 'acme' }, () =>
        queue.enqueueMany(Tagged, Array(60).fill(payload), later),
      );
      const held = await inTransaction(t.app, () =>
        queue.enqueue(Tagged, payload, { after: many[0].id }),
      );
      await inTransaction(t.app, () =>
        queue
          .enqueue(Tagged, payload)
          .then(() => Promise.reject(new Error('no'))),
      ).catch(() => {});
      await queue.enqueue(Tagged, script(undefined, 'invoice:10'));
      expect(await tagged("it's")).toEqual(
        [first, ...many, held].map(({ id }) => id).reverse(),
      );

      const { body } = await request(t.app.server)
        .get('/v1/tasks?tag=invoice:1&tenant=acme')
        .expect(200);
      expect(body.metadata.total).toBe(60);
      const bulk = await t.app
        .get(TaskOperations)
        .cancelAll({ tag: 'invoice:1', tenant: 'acme' });
      expect((await queue.waitFor(bulk)).progress).toMatchObject({ done: 60 });
    });

    it('have the tags of their last edit when debounced, and have them as ticks', async () => {
      const { queue } = t.app;
      const { id } = await queue.enqueue(
        Debounced,
        script(undefined, ['old', 'both']),
      );
      await inTransaction(t.app, () =>
        queue.enqueue(Debounced, script(undefined, ['new', 'both'])),
      );
      expect([
        await tagged('old'),
        await tagged('both'),
        await tagged('new'),
      ]).toEqual([[], [id], [id]]);

      await t.app.get(TaskSchedules).upsert('tick', Tagged, {
        everyMs: HOUR,
        payload: script(undefined, 'tick'),
      });
      await eventually(async () =>
        expect(await tagged('tick')).toHaveLength(1),
      );
    });

    it.each([[times(11, String)], [['']], [[7]], [['\0']]])(
      'refuse %j',
      async (data) => {
        await expect(
          t.app.queue.enqueue(Tagged, script(undefined, data)),
        ).rejects.toThrow('The tags of tagged must be a list');
      },
    );
  });

  describe('that are unique', () => {
    it('are made once while unfinished, whatever the caller and the payload, and again after their end', async () => {
      const { queue } = t.app;
      const rush = () =>
        Promise.all(
          times(8, (n) =>
            as(t.app, { tenant: `t${n}` }, () =>
              queue.enqueue(Unique, script(undefined, 'dun'), later),
            ),
          ),
        );
      for (const _time of [1, 2]) {
        const tasks = await rush();
        expect([
          new Set(tasks.map(({ id }) => id)).size,
          tasks.filter(({ repeated }) => !repeated).length,
        ]).toEqual([1, 1]);
        await queue.cancel(tasks[0]);
      }
      const many = await queue.enqueueMany(
        Unique,
        ['x', 'x', 'y'].map((data) => script(undefined, data)),
        later,
      );
      expect(many).toMatchObject([
        { repeated: false },
        { repeated: true, id: many[0].id },
        { repeated: false },
      ]);
    });

    it('give their key back with a rollback, and are not retried beside a newer one', async () => {
      const { queue } = t.app;
      await inTransaction(t.app, () =>
        queue
          .enqueue(Unique, script(undefined, 'retried'), later)
          .then(() => Promise.reject(new Error('no'))),
      ).catch(() => {});
      const old = await ended(Unique, failing('retried'));
      const newer = await queue.enqueue(
        Unique,
        script(undefined, 'retried'),
        later,
      );
      await expect(queue.retry(old)).rejects.toMatchObject({
        status: 409,
        message: expect.stringContaining(newer.id),
      });
      await queue.cancel(newer);
      expect(await endsOf(t.app, [await queue.retry(old)])).toEqual(['failed']);
    });

    it('stay alone when a retry and an enqueue come together', async () => {
      const { queue } = t.app;
      for (const name of times(8, (n) => `race${n}`)) {
        const { payload, finish } = blocking(name);
        const old = await queue.enqueue(Unique, payload, later);
        await queue.cancel(old);
        const [, newer] = await Promise.all([
          queue.retry(old).catch(() => {}),
          queue.get(old).then(() => queue.enqueue(Unique, payload, later)),
        ]);
        const ids = await tagged(name);
        const states = await statesOf(t.app, ids);
        expect(states.filter((state) => state !== 'cancelled')).toHaveLength(1);
        finish();
        await t.app.tasks.fastForward(newer);
      }
    });

    it('are not revived with their predecessor beside a newer one', async () => {
      const { queue } = t.app;
      const payload = script(undefined, 'revived');
      const first = await queue.enqueue(Once, script(), later);
      const old = await queue.enqueue(Unique, payload, { after: first.id });
      await queue.cancel(first);
      await queue.waitFor(old);
      await queue.enqueue(Unique, payload, later);
      expect(await endsOf(t.app, [await queue.retry(first), old])).toEqual([
        'succeeded',
        'cancelled',
      ]);
    });

    it('keep their key for forMs, also past retention, and show no other caller their result', async () => {
      const payload = script(() => 'private', 'event');
      const first = await t.app.queue.waitFor(
        await as(t.app, { subject: 'ann' }, () =>
          t.app.queue.enqueue(Lasting, payload),
        ),
      );
      const { body } = await request(t.app.server)
        .post('/lasting')
        .send(payload)
        .expect(202);
      expect([first.result, body]).toMatchObject([
        'private',
        { id: first.id, state: 'succeeded', result: null },
      ]);

      const short = tune(t.app, { keepSucceededMs: 1 });
      await eventually(async () => {
        await t.app.get(Retention).sweep();
        expect(await t.app.queue.get(first)).toBeUndefined();
      }).finally(() => short.close());
      expect(await t.app.queue.enqueue(Lasting, payload)).toMatchObject({
        id: first.id,
        repeated: true,
        state: 'succeeded',
      });
    });

    it("keep a later task's forMs when an earlier task is retried", async () => {
      const { queue } = t.app;
      const sql = (text: string) => execute(t.stores.env.DATABASE_URL, text);
      const untilOf = ({ id }: { id: string }) =>
        sql(`select until from task_unique_keys where task = '${id}'`);
      const earlier = await queue.waitFor(
        await queue.enqueue(Lasting, failing('again')),
      );
      await sql(
        `update task_unique_keys set until = 0 where task = '${earlier.id}'`,
      );
      const next = await queue.waitFor(
        await queue.enqueue(Lasting, script(undefined, 'again')),
      );
      const promised = await untilOf(next);
      expect(promised).toHaveLength(1);

      await queue.waitFor(await queue.retry(earlier));
      expect(await untilOf(earlier)).toEqual(promised);
    });

    it('join no batch, and are what the 409 for a reused idempotency key points to', async () => {
      const { queue } = t.app;
      await expect(
        queue.enqueueBatch(Unique, [script(undefined, 'member')]),
      ).rejects.toThrow('unique is unique, so it joins no batch');
      const { id } = await queue.enqueue(Once, script(), {
        idempotencyKey: 'hook',
      });
      await expect(
        queue.enqueue(Once, script(), { idempotencyKey: 'hook' }),
      ).rejects.toThrow(new RegExp(`${id} \\(once\\).*"unique"`));
    });
  });

  describe('that expire', () => {
    it('fail at that time and not after their backoff, and get the time anew with a retry', async () => {
      let runs = 0;
      const task = await ended(
        Stubborn,
        script(() => runs++ || Promise.reject(new Error('down'))),
      );
      expect(task).toMatchObject({
        state: 'failed',
        attempts: 1,
        error: {
          name: 'TaskExpiredError',
          message: expect.stringContaining('Error: down'),
        },
      });
      expect(await endsOf(t.app, [await t.app.queue.retry(task)])).toEqual([
        'succeeded',
      ]);
    });

    it('count from the end of their predecessor', async () => {
      const { queue } = t.app;
      const first = await queue.enqueue(Once, script(), { delayMs: 2100 });
      const next = await queue.enqueue(Once, script(), {
        after: first.id,
        expiresAfterMs: 2000,
      });
      expect(await endsOf(t.app, [next])).toEqual(['succeeded']);
    });

    it('count from when they are due, and take the option of the enqueue', async () => {
      const { queue } = t.app;
      const tasks = [
        await queue.enqueue(Once, script(), {
          delayMs: 1600,
          expiresAfterMs: 1500,
        }),
        await queue.enqueue(
          Once,
          script(({ task }) => task.snooze(HOUR)),
          { expiresAfterMs: 300 },
        ),
      ];
      expect(await endsOf(t.app, tasks)).toEqual(['succeeded', 'failed']);
      await expect(
        queue.enqueue(Once, script(), { expiresAfterMs: 0 }),
      ).rejects.toThrow('expiresAfterMs must be');
    });
  });

  describe('that are deleted', () => {
    /** The tables and keys that contain one of the texts. */
    async function placesWith(...texts: string[]) {
      const { DATABASE_URL, REDIS_URL } = t.stores.env;
      const tables = await execute(
        DATABASE_URL,
        `select format('%I.%I', schemaname, tablename) as name from pg_tables where schemaname in ('public', 'bullmq')`,
      );
      const all = tables.map(
        ({ name }) =>
          `select '${name}' as name from ${name} as row where row::text ~ '${texts.join('|')}'`,
      );
      const places = (await execute(DATABASE_URL, all.join(' union '))).map(
        ({ name }) => name,
      );
      if (!REDIS_URL) return places;
      const redis = new Redis(REDIS_URL);
      const reads = {
        hash: ['hgetall'],
        zset: ['zrange', 0, -1],
        list: ['lrange', 0, -1],
        set: ['smembers'],
        stream: ['xrange', '-', '+'],
        string: ['get'],
        none: ['get'],
      };
      for (const name of await redis.keys('*')) {
        const [command, ...rest] =
          reads[(await redis.type(name)) as keyof typeof reads];
        const content =
          name +
          JSON.stringify(await redis.call(String(command), name, ...rest));
        if (texts.some((text) => content.includes(text))) places.push(name);
      }
      redis.disconnect();
      return places;
    }
    const telling = (secret: string) =>
      script(async ({ task }) => {
        await Promise.all([
          task.progress(secret),
          task.emit(secret),
          task.checkpoint(secret),
          task.step('one', () => secret),
        ]);
        return secret;
      }, secret);

    it('leave nothing in any table or key, nor do the members of a batch', async () => {
      const secret = randomUUID();
      const task = await ended(Lasting, telling(secret));
      const batch = await t.app.queue.waitFor(
        await t.app.queue.enqueueBatch(Tagged, [
          telling(secret),
          failing(secret),
        ]),
      );
      const members = (await tagged(secret)).filter((id) => id !== task.id);
      expect((await placesWith(secret)).length).toBeGreaterThan(4);

      await request(t.app.server).delete(`/v1/tasks/${task.id}`).expect(204);
      await t.app.queue.delete(batch);
      expect(await placesWith(secret, task.id, batch.id, ...members)).toEqual(
        [],
      );
      await request(t.app.server).delete(`/v1/tasks/${task.id}`).expect(404);
    });

    it('keep their idempotency key until the commit, and then publish a new failure under it', async () => {
      const failures: string[] = [];
      @Task({ name: 'alert', on: TaskFailed })
      class Alert {
        run({ id }: TaskFailed) {
          failures.push(id);
        }
      }
      const stores = await using(createStores(backend));
      const app = await using(createTaskApp(stores, { providers: [Alert] }));
      const { queue } = app;
      const payload = failing();
      const enqueue = () =>
        queue.enqueue(Once, payload, { idempotencyKey: 'again' });
      const { id } = await queue.waitFor(await enqueue());
      await expect(
        inTransaction(app, () => queue.delete(id).then(enqueue)),
      ).rejects.toThrow('stays taken until the commit');
      await queue.delete(id);
      await enqueue();
      await eventually(() =>
        expect(failures.filter((failed) => failed === id)).toHaveLength(2),
      );
    });

    it('must have ended, go with the commit, and can be chosen by a filter', async () => {
      const { queue, server } = t.app;
      const waiting = await queue.enqueue(
        Tagged,
        script(undefined, 'gdpr'),
        later,
      );
      const done = [
        await ended(Tagged, script(undefined, 'gdpr')),
        await ended(Tagged, failing('gdpr')),
        await ended(Tagged, script(undefined, 'gdpr')),
      ];
      await request(server).delete(`/v1/tasks/${waiting.id}`).expect(409);
      await inTransaction(t.app, () =>
        queue.delete(done[1]).then(() => Promise.reject(new Error('no'))),
      ).catch(() => {});
      await inTransaction(t.app, () => queue.delete(done[0]));
      await eventually(async () =>
        expect(await statesOf(t.app, done)).toEqual([
          undefined,
          'failed',
          'succeeded',
        ]),
      );

      const { body } = await request(server)
        .post('/v1/tasks/delete')
        .send({ tag: 'gdpr' })
        .expect(202);
      expect((await queue.waitFor(body.id)).progress).toMatchObject({
        total: 2,
        done: 2,
      });
      expect(await tagged('gdpr')).toEqual([waiting.id]);
    });
  });

  it('are taken only from the queues in TASK_QUEUES, and a queue without a worker shows', async () => {
    const stores = await using(createStores(backend));
    const app = await using(
      createTaskApp(stores, {
        imports: [WaitingModule],
        env: { TASK_QUEUES: 'single, other' },
      }),
    );
    const [unserved, served] = [
      await app.queue.enqueue(Once, script()),
      await app.queue.enqueue(Single, script()),
    ];
    expect([
      await endsOf(app, [served]),
      await statesOf(app, [unserved]),
    ]).toEqual([['succeeded'], ['queued']]);
    expect(await app.get(TaskOperations).queues()).toContainEqual(
      expect.objectContaining({ name: 'tasks', waiting: 1, workers: 0 }),
    );
    const { text } = await request(app.server).get('/metrics').expect(200);
    expect(text).toContain('task_queue_workers{queue="tasks"} 0');
    expect(text).toContain('task_queue_workers{queue="single"} 1');
    await request(app.server).get('/health/ready').expect(200);
  });
});

it.each([
  [{ attempts: Infinity }, {}, 'Infinity together with expiresAfterMs'],
  [{ expiresAfterMs: -1 }, {}, 'expiresAfterMs must be'],
  [{ tags: ['a'] }, {}, 'tags must be a function'],
  [{ unique: { key, forMs: 0 } }, {}, 'unique.forMs must be'],
  [
    { unique: { key }, debounce: { key, quietMs: 1 } },
    {},
    'give unique or debounce, not both',
  ],
  [
    { unique: { key }, schedule: { everyMs: 1000 } },
    {},
    'a unique task takes no schedule',
  ],
  [{}, { TASK_QUEUES: 'vidoe' }, '"vidoe", which is not registered'],
])('fails start-up for %j %j', async (options, env, message) => {
  const providers = [scriptedTask({ name: 'faulty', ...Object(options) })];
  await expect(createCoreApp({ providers, env })).rejects.toThrow(message);
});
