import { sql } from 'kysely';
import { randomUUID } from 'node:crypto';
import { TaskSchedules } from '../../../src/background-task/index.js';
import { FleetLocks } from '../../../src/background-task/storage/fleet-locks.service.js';
import { Database } from '../../../src/database/index.js';
import { eventually } from '../../../src/testing/index.js';
import { Hasty, Once, script } from '../../fixtures/scripted.module.js';
import { describeOnBackends, describeOnRedis } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { gate, times } from '../../support/gate.js';
import { execute, openSession } from '../../support/sql.js';
import {
  as,
  endsOf,
  inTransaction,
  marks,
  statesOf,
  useTaskApp,
} from '../task-app.js';

const using = closeAfterEach();

describeOnBackends('A transaction', (backend) => {
  const t = useTaskApp(backend);
  const run = (text: string) => sql.raw(text).execute(t.app.get(Database).db);

  it('forgets the tasks and keys of a savepoint that is rolled back', async () => {
    const { queue } = t.app;
    const payload = script();
    const [undone, kept] = await inTransaction(t.app, async () => {
      await run('savepoint s');
      const plain = await queue.enqueue(Once, payload);
      await queue.enqueue(Once, script(), { idempotencyKey: 'order-1' });
      await run('rollback to savepoint s');
      await expect(
        queue.enqueue(Once, payload, { after: plain.id }),
      ).rejects.toThrow('after names no known task');
      return [
        plain,
        await queue.enqueue(Once, payload, { idempotencyKey: 'order-1' }),
      ];
    });
    expect([
      kept.repeated,
      ...(await endsOf(t.app, [kept])),
      ...(await statesOf(t.app, [undone])),
    ]).toEqual([false, 'succeeded', undefined]);
  });

  it.each([
    'set transaction isolation level repeatable read',
    'set transaction isolation level serializable',
    'set local search_path = pg_catalog',
  ])(
    'enqueues in every way after "%s", while others do too',
    async (statement) => {
      const { queue } = t.app;
      const tasks = await inTransaction(t.app, async () => {
        await run(statement);
        await run('select 1');
        const [outside] = await as(t.app, {}, () =>
          queue.enqueueMany(Once, [script(), script()]),
        );
        await t.app
          .get(TaskSchedules)
          .upsert(statement, Once, { cron: '0 9 1 1 *', payload: script() });
        return [
          ...(await queue.enqueueMany(Once, [script(), script()], () => ({
            idempotencyKey: randomUUID(),
          }))),
          await queue.enqueueBatch(Once, [script()], { after: outside.id }),
        ];
      });
      expect(await endsOf(t.app, tasks)).toEqual(times(3, () => 'succeeded'));
    },
  );

  it('lets an enqueue wait behind a slow query of its own', async () => {
    const [, task] = await inTransaction(t.app, () => {
      const slow = t.app
        .get(Database)
        .transaction(() => run('select pg_sleep(2.6)'));
      return Promise.all([
        slow,
        t.app.queue.enqueueMany(Once, [script(), script()], (_, index) => ({
          idempotencyKey: `slow ${index}`,
        })),
      ]);
    });
    expect(await endsOf(t.app, task)).toEqual(['succeeded', 'succeeded']);
  });

  it('passes on an error that is no outage as itself', async () => {
    const readOnly = inTransaction(t.app, async () => {
      await run('set transaction read only');
      await t.app.queue.enqueue(Once, script());
    });
    await expect(readOnly).rejects.toMatchObject({ code: '25006' });
    await expect(run('select $1::int')).rejects.toMatchObject({
      code: expect.stringMatching(/08P01|42P02/),
    });
  });

  it.each(['commit', ' ROLLBACK and chain', 'select 1; rollback'])(
    'refuses to go on after "%s"',
    async (statement) => {
      const work = inTransaction(t.app, async (db) => {
        await run(statement).catch(() => {});
        await db.insertInto('marks').values({ text: 'astray' }).execute();
      });
      await expect(work).rejects.toThrow('a statement in it tried to end it');
      expect(await marks(t.app, 'astray')).toEqual([]);
    },
  );

  it('of enqueueMany stores all or none when calls race for a key', async () => {
    const calls = times(6, (call) => {
      const keys = ['shared', `own ${call}`, 'also shared'];
      return t.app.queue.enqueueMany(
        Once,
        times(3, () => script(undefined, 'race')),
        (_, index) => ({ idempotencyKey: keys[call % 2 ? index : 2 - index] }),
      );
    });
    const outcomes = await Promise.allSettled(calls);
    expect(
      outcomes
        .map((outcome) => Object(outcome).reason?.status ?? 200)
        .sort((a, b) => a - b),
    ).toEqual([200, 409, 409, 409, 409, 409]);
    const stored = await t.app.tasks.enqueued(Once);
    expect(
      stored.filter(({ payload }) => payload.data === 'race'),
    ).toHaveLength(3);
  });

  it('that is aborted has its statement cancelled, so that its locks go', async () => {
    const url = t.stores.env.DATABASE_URL;
    const other = await using(openSession(url));
    await other.query('select pg_advisory_lock(2)');
    const payload = script(({ unitOfWork }) =>
      unitOfWork.transaction(() =>
        run('select pg_advisory_xact_lock(1), pg_advisory_xact_lock(2)'),
      ),
    );
    const { error } = await t.app.queue.waitFor(
      await t.app.queue.enqueue(Hasty, payload),
    );
    expect(error?.name).toBe('TaskTimeoutError');
    await eventually(async () =>
      expect(
        await execute(url, 'select pg_try_advisory_lock(1) as free'),
      ).toEqual([{ free: true }]),
    );
  });
});

describeOnRedis('The outbox on Redis', () => {
  const t = useTaskApp('Redis');

  it('does not hold up an enqueue that has a key', async () => {
    const [locked, done] = [gate(), gate()];
    const busy = t.app
      .get(FleetLocks)
      .hold('task outbox', () => (locked.open(), done.opened));
    await locked.opened;
    const task = await t.app.queue.enqueue(Once, script(), {
      idempotencyKey: 'quick',
    });
    expect(await endsOf(t.app, [task])).toEqual(['succeeded']);
    done.open();
    await busy;
  });
});
