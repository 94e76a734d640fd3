import { plainToInstance, Transform } from 'class-transformer';
import { IsInt, IsString } from 'class-validator';
import { z } from 'zod';
import {
  PermanentTaskError,
  Task,
  TaskOperations,
  type Parsed,
  type TaskContext,
} from '../../../src/background-task/index.js';
import { StepEvents } from '../../../src/background-task/storage/steps.repository.js';
import { TaskDatabase } from '../../../src/background-task/storage/task-database.js';
import { Retention } from '../../../src/background-task/upkeep/retention.service.js';
import { CurrentCaller } from '../../../src/scope/index.js';
import { eventually } from '../../../src/testing/index.js';
import {
  Once,
  script,
  scriptedTask,
  Thrice,
} from '../../fixtures/scripted.module.js';
import {
  Ordered,
  Patient,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { aborted, gate, times } from '../../support/gate.js';
import { execute } from '../../support/sql.js';
import {
  as,
  dispatched,
  endsOf,
  HOUR,
  marks,
  rawQueue,
  tune,
  useTaskApp,
} from '../task-app.js';

class Charge {
  @IsString()
  id: string;
}

const refunds: string[] = [];

/** It fails once for each charge, so that an older undo would overtake it if it did not wait. */
@Task({ name: 'refund', payload: Charge, backoff: { delayMs: 20 } })
class Refund {
  constructor(private readonly caller: CurrentCaller) {}

  run({ id }: Charge, { attempt }: TaskContext) {
    if (attempt === 1) throw new Error('The bank is busy');
    refunds.push([id, this.caller.subject].join(' ').trim());
  }
}

class Price {
  @Transform(({ value }) => value * 100)
  @IsInt()
  cents: number;
}
const price = z.object({ cents: z.number().transform((euros) => euros * 100) });
const seats = z.object({
  seats: z.string().transform((list) => list.split(',')),
});
/** Its output is also valid input, and would then mean that nothing was paid. */
const payment = z
  .object({ paid_at: z.string().optional() })
  .transform(({ paid_at }) => (paid_at ? { paidAt: paid_at } : { free: true }));

@Task({ name: 'refund.payment', payload: payment })
class RefundPayment {
  run(paid: Parsed<typeof payment>) {
    refunds.push(JSON.stringify(paid));
  }
}

@Task({ name: 'refund.class', payload: Price })
class RefundByClass {
  run({ cents }: Price) {
    refunds.push(`class ${cents}`);
  }
}

@Task({ name: 'refund.schema', payload: price })
class RefundBySchema {
  run({ cents }: Parsed<typeof price>) {
    refunds.push(`schema ${cents}`);
  }
}

@Task({ name: 'free.seats', payload: seats })
class FreeSeats {
  run({ seats: taken }: Parsed<typeof seats>) {
    refunds.push(taken.join(' and '));
  }
}

const Expiring = scriptedTask({ name: 'expiring', expiresAfterMs: 1500 });
const charge = (task: TaskContext, id: string) =>
  task.step(id, () => ({ id, extra: 'kept' }), { undo: Refund });

describeOnBackends('Steps', (backend) => {
  const t = useTaskApp(backend, {
    imports: [WaitingModule],
    providers: [
      Refund,
      RefundByClass,
      RefundBySchema,
      RefundPayment,
      FreeSeats,
      Expiring,
    ],
  });
  beforeEach(() => void refunds.splice(0));
  const run = async (type: typeof Once, body: Parameters<typeof script>[0]) =>
    t.app.queue.waitFor(await t.app.queue.enqueue(type, script(body)));
  const details = (id: string) => t.app.get(TaskOperations).details(id);
  const asleep = (id: string) =>
    eventually(async () =>
      expect(await rawQueue(t.app).getJobState(id)).toBe('delayed'),
    );

  it('are stored without reading the steps of other tasks', async () => {
    await run(Once, ({ task }) =>
      Promise.all(times(300, (n) => task.step(`step ${n}`, () => n))),
    );
    const database = t.app.get(TaskDatabase);
    const entriesRead = async () => {
      const [{ count }] = await database.query<{ count: number }>(
        `select pg_stat_get_xact_tuples_returned('task_steps_pkey'::regclass)::int as count`,
      );
      return count;
    };
    // The counter belongs to a transaction, and the public `add` would not join that transaction.
    await database.transaction(async () => {
      const before = await entriesRead();
      await Object(t.app.get(StepEvents)).insert([
        {
          task: 'another',
          taskCreatedAt: 1,
          name: 'first',
          event: 'started',
          at: 1,
        },
      ]);
      expect((await entriesRead()) - before).toBeLessThan(10);
    });
  });

  it('make a batch refuse a retry when every failed member is undone', async () => {
    const { queue } = t.app;
    const member = script(async ({ task }) => {
      await charge(task, 'member');
      throw new PermanentTaskError('no');
    });
    const batch = await queue.waitFor(await queue.enqueueBatch(Once, [member]));
    await eventually(() => expect(refunds).toEqual(['member']));
    await expect(queue.retry(batch)).rejects.toThrow(
      'The batch cannot be retried',
    );
  });

  it('run once, side by side too, and give later attempts their results and keys', async () => {
    const calls: string[] = [];
    const keys: string[] = [];
    const large = 'x'.repeat(9000);
    const task = await run(Thrice, async ({ task }) => {
      const results = await Promise.all(
        [new Date(7), undefined, large].map((value, n) =>
          task.step(`s${n}`, () => (calls.push(`s${n}`), value)),
        ),
      );
      await task.step('flaky', ({ idempotencyKey }) => {
        if (keys.push(idempotencyKey) < 3) throw new Error('no');
      });
      keys.push(
        await task.step('other', ({ idempotencyKey }) => idempotencyKey),
      );
      return [results[0], results[1] === undefined, results[2] === large];
    });
    expect(task).toMatchObject({
      attempts: 3,
      result: [new Date(7), true, true],
    });
    expect(calls.toSorted()).toEqual(['s0', 's1', 's2']);
    const another = await run(Once, ({ task }) =>
      task.step('flaky', (step) => step.idempotencyKey),
    );
    expect(new Set(keys.slice(0, 3)).size).toBe(1);
    expect(new Set([...keys, another.result]).size).toBe(3);
  });

  it.each([
    ['is used twice', ['a', 'a']],
    ['at most 1000 steps', times(1001, String)],
    ['1 to 255 characters', ['\0']],
  ])(
    'fail the task for good, though it catches the error: %s',
    async (message, names) => {
      const task = await run(Thrice, ({ task }) =>
        Promise.allSettled(names.map((name) => task.step(name, () => 1))).then(
          () => 'swallowed',
        ),
      );
      expect(task).toMatchObject({
        state: 'failed',
        attempts: 1,
        error: { message: expect.stringContaining(message) },
      });
    },
  );

  it('commit their writes, enqueues and result together', async () => {
    const enqueued: string[] = [];
    const task = await run(Thrice, async ({ task, unitOfWork: { db } }) => {
      const write = async () => {
        await db.insertInto('marks').values({ text: 'enrolled' }).execute();
        enqueued.push((await t.app.queue.enqueue(Once, script())).id);
        if (task.attempt === 1) throw new Error('inside the step');
      };
      await task.step('enrol', write, { transaction: true });
      if (task.attempt === 2) throw new Error('after the step');
    });
    expect([task.state, await marks(t.app, 'enrolled')]).toEqual([
      'succeeded',
      ['enrolled'],
    ]);
    expect(await t.app.queue.get(enqueued[0])).toBeUndefined();
    expect(await endsOf(t.app, enqueued.slice(1))).toEqual(['succeeded']);
  });

  describe('with an undo', () => {
    it.each([
      ['an ordinary', Once],
      ['a keyed', Ordered],
    ])(
      'are undone newest first, as the caller, when %s task fails, which then refuses a retry',
      async (_what, type) => {
        const payload = script(async ({ task }) => {
          for (const id of ['a', 'b', 'c']) await charge(task, id);
          await task.step(
            'ship',
            () => Promise.reject(new PermanentTaskError('Sold out')),
            { undo: Refund },
          );
        }, 'key');
        const task = await as(t.app, { subject: 'ann' }, () =>
          t.app.queue.enqueue(type, payload),
        );
        await eventually(() =>
          expect(refunds).toEqual(['c ann', 'b ann', 'a ann']),
        );
        await expect(t.app.queue.retry(task)).rejects.toMatchObject({
          status: 409,
          message: expect.stringContaining('steps are undone'),
        });
        expect((await details(task.id)).steps).toMatchObject([
          ...['a', 'b', 'c'].map((id) => ({
            name: id,
            state: 'finished',
            result: { id },
            undoTaskId: expect.any(String),
          })),
          {
            name: 'ship',
            state: 'unfinished',
            finishedAt: null,
            undoTaskId: null,
          },
        ]);
      },
    );

    it('are undone after a cancel during a sleep, and after expiry', async () => {
      const sleeper = (id: string) =>
        script(
          async ({ task }) => (
            await charge(task, id),
            task.sleep('wait', HOUR)
          ),
        );
      const cancelled = await t.app.queue.enqueue(Once, sleeper('cancelled'));
      await t.app.queue.enqueue(Expiring, sleeper('expired'));
      await asleep(cancelled.id);
      await t.app.queue.cancel(cancelled);
      await eventually(() =>
        expect(refunds.toSorted()).toEqual(['cancelled', 'expired']),
      );
    });

    it('are undone if they finish only after the task was cancelled and has ended', async () => {
      const [started, answered] = [gate(), gate()];
      const slow = async (task: TaskContext) => {
        started.open();
        await aborted(task.signal);
        await answered.opened;
        return { id: 'late' };
      };
      const task = await t.app.queue.enqueue(
        Once,
        script(({ task }) =>
          task.step('charge', () => slow(task), { undo: Refund }),
        ),
      );
      await started.opened;
      await t.app.queue.cancel(task);
      expect((await t.app.queue.waitFor(task)).state).toBe('cancelled');
      answered.open();
      await eventually(() => expect(refunds).toEqual(['late']));
    });

    it('leave nothing to see or run while the task goes on, or after it has succeeded', async () => {
      const before = await t.app.tasks.enqueued(Refund);
      const task = await t.app.queue.enqueue(
        Once,
        script(
          async ({ task }) => (
            await charge(task, 'paid'),
            task.sleep('wait', HOUR)
          ),
        ),
      );
      await asleep(task.id);
      expect(await t.app.tasks.enqueued(Refund)).toHaveLength(before.length);
      expect((await t.app.tasks.fastForward(task)).state).toBe('succeeded');
      await eventually(async () =>
        expect(
          await execute(
            t.stores.env.DATABASE_URL,
            `select from task_holds where follows = '${task.id}'`,
          ),
        ).toEqual([]),
      );
      expect(await t.app.tasks.enqueued(Refund)).toHaveLength(before.length);
    });

    it('are left out when their batch is retried', async () => {
      let runs = 0;
      const batch = await t.app.queue.enqueueBatch(Once, [
        script(({ task }) =>
          charge(task, 'member').then(() => Promise.reject(new Error('no'))),
        ),
        script(() => runs++ || Promise.reject(new Error('no'))),
      ]);
      await t.app.queue.waitFor(batch);
      expect(
        (await t.app.queue.waitFor(await t.app.queue.retry(batch))).progress,
      ).toMatchObject({ succeeded: 1, failed: 1 });
      await expect(t.app.queue.retry(batch)).rejects.toThrow(
        'steps are undone',
      );
      await eventually(() => expect(refunds).toEqual(['member']));
    });

    it("give the undo task the step's result with no second transform", async () => {
      await run(Once, async ({ task }) => {
        await task.step('class', () => plainToInstance(Price, { cents: 5 }), {
          undo: RefundByClass,
        });
        await task.step('schema', () => price.parse({ cents: 5 }), {
          undo: RefundBySchema,
        });
        await task.step('seats', () => seats.parse({ seats: 'A1,A2' }), {
          undo: FreeSeats,
        });
        await task.step('payment', () => payment.parse({ paid_at: 'noon' }), {
          undo: RefundPayment,
        });
        throw new Error('no');
      });
      await eventually(() =>
        expect(refunds).toEqual([
          '{"paidAt":"noon"}',
          'A1 and A2',
          'schema 500',
          'class 500',
        ]),
      );
    });

    it('refuse a class that could drop the undo, or whose payload does not fit', async () => {
      let ran = false;
      const task = await run(Thrice, ({ task }) =>
        task.step('a', () => ((ran = true), script()), { undo: Patient }),
      );
      expect([ran, task.error?.message]).toEqual([
        false,
        expect.stringContaining('cannot be an undo task'),
      ]);
    });
  });

  describe('sleep', () => {
    it('uses no attempt, cannot be swallowed, and tells how it ended', async () => {
      const seen: string[] = [];
      const payload = script(async ({ task }) => {
        try {
          return [
            await task.sleep('short', 30),
            await task.sleep('woken', HOUR),
            await task.sleep('skipped', new Date(Date.now() + HOUR)),
          ];
        } catch {
          seen.push('catch');
        } finally {
          seen.push('finally');
        }
      });
      const task = await t.app.queue.enqueue(Once, payload);
      const sleeps = (count: number) =>
        eventually(async () =>
          expect((await details(task.id)).steps).toHaveLength(count),
        );
      await sleeps(2);
      await t.app.queue.runNow(task);
      await sleeps(3);
      expect(await t.app.tasks.fastForward(task)).toMatchObject({
        attempts: 1,
        result: ['elapsed', 'woken', 'elapsed'],
      });
      expect(seen).toEqual(['finally']);
    });

    it('takes a time that is past when the task wakes', async () => {
      const deadline = Date.now() + 200;
      expect(
        await run(Once, ({ task }) => task.sleep('s', deadline - Date.now())),
      ).toMatchObject({ result: 'elapsed' });
    });

    it('is ended by a runNow that found no other wait to end, also after a failed attempt', async () => {
      const [started, woken] = [gate(), gate()];
      const twice = async (task: TaskContext) => [
        await task.sleep('first', HOUR),
        await task.sleep('second', HOUR),
      ];
      const running = await t.app.queue.enqueue(
        Thrice,
        script(async ({ task }) => {
          started.open();
          await woken.opened;
          if (task.attempt === 1) throw new Error('no');
          return twice(task);
        }),
      );
      await started.opened;
      await t.app.queue.runNow(running);
      woken.open();
      expect((await t.app.tasks.fastForward(running)).result).toEqual([
        'woken',
        'elapsed',
      ]);

      const delayed = await t.app.queue.enqueue(
        Once,
        script(({ task }) => twice(task)),
        { delayMs: HOUR },
      );
      await t.app.queue.runNow(delayed);
      expect((await t.app.tasks.fastForward(delayed)).result).toEqual([
        'elapsed',
        'elapsed',
      ]);
    });

    it('keeps its first time when the task is cancelled and retried', async () => {
      let runs = 0;
      const task = await t.app.queue.enqueue(
        Once,
        script(({ task }) => (runs++, task.sleep('wait', HOUR))),
      );
      await asleep(task.id);
      const { steps } = await details(task.id);
      await t.app.queue.retry(await t.app.queue.cancel(task));
      await eventually(() => expect(runs).toBe(2));
      await asleep(task.id);
      expect((await details(task.id)).steps).toEqual(steps);
      await t.app.queue.cancel(task);
    });

    it('lets a step beside it finish, and is refused inside a step or a transaction', async () => {
      let calls = 0;
      const beside = await t.app.queue.enqueue(
        Once,
        script(({ task }) =>
          Promise.all([
            task.sleep('wait', HOUR),
            task.step('slow', () => dispatched(t.app).then(() => ++calls)),
          ]),
        ),
      );
      expect((await t.app.tasks.fastForward(beside)).result).toEqual([
        'elapsed',
        1,
      ]);
      for (const task of [
        await run(Thrice, ({ task }) =>
          task.step('outer', () => task.sleep('inner', 1)),
        ),
        await run(Thrice, ({ task, unitOfWork }) =>
          unitOfWork.transaction(() => task.sleep('inner', 1)),
        ),
      ])
        expect(task).toMatchObject({
          attempts: 1,
          error: {
            message: expect.stringContaining('inside a step or a transaction'),
          },
        });
    });
  });

  it('may not use a transaction around them, which could roll back after they have finished', async () => {
    const inside = (work: () => unknown, options = {}) =>
      run(Thrice, ({ task, unitOfWork }) =>
        unitOfWork.transaction(() => task.step('inner', work, options)),
      );
    const enqueue = async () => (await t.app.queue.enqueue(Once, script())).id;
    expect(await inside(enqueue)).toMatchObject({
      attempts: 1,
      error: { message: expect.stringContaining('"transaction: true"') },
    });
    expect((await inside(enqueue, { transaction: true })).state).toBe(
      'succeeded',
    );
    expect((await inside(() => 'no query')).result).toBe('no query');
  });

  it('work in a trial run, which can be resumed', async () => {
    let calls = 0;
    const payload = script(async ({ task }) => [
      await task.step('count', () => ++calls, { transaction: true }),
      await task.sleep('wait', HOUR),
    ]);
    const first = await t.app.tasks.run(Once, payload);
    expect(first).toMatchObject({
      steps: { count: 1 },
      snoozedUntil: expect.any(Date),
    });
    expect((await t.app.tasks.run(Once, payload, first)).result).toEqual([
      1,
      'elapsed',
    ]);
    expect(
      (
        await t.app.tasks.run(Once, payload, {
          steps: { count: 7, wait: 'woken' },
        })
      ).result,
    ).toEqual([7, 'woken']);
  });

  it('are removed with their task', async () => {
    const { id } = await run(Once, ({ task }) => task.step('one', () => 1));
    const short = tune(t.app, { keepSucceededMs: 1 });
    await eventually(async () => {
      await t.app.get(Retention).sweep();
      expect(
        await execute(
          t.stores.env.DATABASE_URL,
          `select from task_steps where task = '${id}'`,
        ),
      ).toEqual([]);
    }).finally(() => short.close());
  });
});

/** Never called. The linter's type check fails if an expected error is missing. */
export async function types(task: TaskContext) {
  const { id }: { id: string } = await task.step(
    'a',
    async () => ({ id: 'x' }),
    { undo: Refund },
  );
  const keyed: { id: string } = await task.step(
    'd',
    async ({ idempotencyKey }) => ({ id: idempotencyKey }),
    { undo: Refund },
  );
  await task.step('e', (step) => ({ id: step.idempotencyKey.length }), {
    // @ts-expect-error The same check applies to a function with a parameter.
    undo: Refund,
  });
  // @ts-expect-error The undo task takes a text as its id.
  await task.step('b', () => ({ id: 1 }), { undo: Refund });
  // @ts-expect-error The undo task needs a payload.
  await task.step('c', () => {}, { undo: Refund });
  return [id, keyed];
}
