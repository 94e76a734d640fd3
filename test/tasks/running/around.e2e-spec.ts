import { Inject, Injectable, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { randomUUID } from 'node:crypto';
import {
  BackgroundTaskQueue,
  PermanentTaskError,
  Task,
  TaskFailed,
  TaskInterceptor,
  TaskOperations,
  type InterceptedTask,
  type TaskRequest,
} from '../../../src/background-task/index.js';
import { FailurePublisher } from '../../../src/background-task/running/failure-publisher.service.js';
import { PutBack } from '../../../src/background-task/running/task-worker.js';
import { Database, UnitOfWork } from '../../../src/database/index.js';
import { CurrentCaller } from '../../../src/scope/index.js';
import { eventually } from '../../../src/testing/index.js';
import { Hasty, Once, script, Thrice } from '../../fixtures/scripted.module.js';
import { Ordered, WaitingModule } from '../../fixtures/waiting.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { createCoreApp } from '../../support/core.js';
import { aborted, gate, never, times } from '../../support/gate.js';
import {
  as,
  blocking,
  endsOf,
  failing,
  marks,
  rawQueue,
  tune,
  useTaskApp,
} from '../task-app.js';

describe('A task interceptor', () => {
  const steps: string[] = [];
  let lateNext: () => Promise<unknown>;
  beforeEach(() => steps.splice(0));

  @TaskInterceptor()
  @Injectable({ scope: Scope.REQUEST })
  class Inner {
    constructor(
      private readonly unitOfWork: UnitOfWork,
      @Inject(REQUEST) private readonly request: TaskRequest,
    ) {}

    intercept(_: InterceptedTask, next: () => Promise<unknown>) {
      steps.push(`inner ${this.request.attempt}`);
      return this.unitOfWork.transaction(next);
    }

    [Symbol.dispose]() {
      steps.push('disposed');
    }
  }

  @TaskInterceptor({ order: -1 })
  class Outer {
    async intercept(task: InterceptedTask, next: () => Promise<unknown>) {
      const { name, caller, payload } = task;
      steps.push(`outer ${name} ${caller.subject} ${Object(payload).data}`);
      if (Object(payload).data === 'careless') return void next();
      if (Object(payload).data === 'late') return void (lateNext = next);
      try {
        return await next();
      } catch (error) {
        steps.push(`saw ${Object(error).name}`);
        throw error;
      }
    }
  }

  const t = useTaskApp('PostgreSQL', { providers: [Inner, Outer] });

  it('wraps each attempt inside its scope, in the stated order', async () => {
    const task = await as(t.app, { subject: 'ann' }, () =>
      t.app.queue.enqueue(
        Thrice,
        script(async ({ task, unitOfWork }) => {
          const text = `wrapped ${task.attempt}`;
          await unitOfWork.db.insertInto('marks').values({ text }).execute();
          if (task.attempt === 1) throw new RangeError('once');
          return 'done';
        }, 7),
      ),
    );
    expect((await t.app.queue.waitFor(task)).result).toBe('done');
    expect(steps).toEqual([
      'outer thrice ann 7',
      'inner 1',
      'saw RangeError',
      'disposed',
      'outer thrice ann 7',
      'inner 2',
      'disposed',
    ]);
    expect(await marks(t.app, 'wrapped')).toEqual(['wrapped 2']);
  });

  it('also wraps a trial run, and sees a timeout that the task has swallowed', async () => {
    const run = t.app.tasks.run(
      Hasty,
      script(({ task }) => aborted(task.signal)),
    );
    await expect(run).rejects.toThrow('took over 300 ms');
    expect(steps).toContain('saw TaskTimeoutError');
  });

  it('keeps no checkpoint for work that its transaction rolled back', async () => {
    const task = await t.app.queue.enqueue(
      Thrice,
      script(async ({ task, unitOfWork }) => {
        if (task.lastCheckpoint === 3) return 'resumed';
        while (task.lastCheckpoint !== 3) {
          const row = Number(task.lastCheckpoint ?? 0);
          if (row === 2 && task.attempt === 1) throw new Error('once');
          const text = `row ${row}`;
          await unitOfWork.db.insertInto('marks').values({ text }).execute();
          await task.checkpoint(row + 1);
        }
        return task.snooze(0);
      }),
    );
    expect((await t.app.queue.waitFor(task)).result).toBe('resumed');
    expect(await marks(t.app, 'row')).toEqual(['row 0', 'row 1', 'row 2']);
  });

  it('shows no checkpoint of a savepoint that was rolled back', async () => {
    const { result, checkpoint } = await t.app.tasks.run(
      Once,
      script(async ({ task }) => {
        const client = await t.app.get(Database).pool.connect();
        const seen = [];
        for (const end of ['commit', 'rollback']) {
          await client.query('begin');
          await task.checkpoint(end);
          await client.query(end);
          seen.push(task.lastCheckpoint);
        }
        client.release();
        return seen;
      }),
    );
    expect([result, checkpoint]).toEqual([['commit', 'commit'], 'commit']);
  });

  it('fails a task that it does not wait for', async () => {
    const payload = script(() => Promise.reject(new Error('late')), 'careless');
    await expect(t.app.tasks.run(Once, payload)).rejects.toThrow(
      'The interceptor Outer returned before its task had ended',
    );
  });

  it('cannot start its task once it has returned', async () => {
    const payload = script(() => steps.push('ran'), 'late');
    await t.app.tasks.run(Once, payload);
    await expect(lateNext()).rejects.toThrow('The interceptor Outer returned');
    expect(steps).not.toContain('ran');
  });

  it('fails start-up without an intercept method', async () => {
    class Empty {}
    TaskInterceptor()(Empty as never);
    await expect(createCoreApp({ providers: [Empty] })).rejects.toThrow(
      '@TaskInterceptor on Empty: the class needs an intercept method',
    );
  });
});

describe('A checkpoint', () => {
  const t = useTaskApp('PostgreSQL');

  it('is refused once its transaction has ended', async () => {
    const payload = script(async ({ task, unitOfWork }) => {
      const ended = gate();
      const { late } = await unitOfWork.transaction(async () => ({
        late: ended.opened.then(() => task.checkpoint(1)),
      }));
      ended.open();
      await late;
    });
    await expect(t.app.tasks.run(Once, payload)).rejects.toThrow(
      'This transaction has ended',
    );
  });

  it("is refused in an ORM's own transaction, whose rollback it would outlive", async () => {
    const inside = script(async ({ task }) => {
      const client = await t.app.get(Database).pool.connect();
      await client.query('begin');
      try {
        await task.checkpoint(1);
      } finally {
        await client.query('rollback');
        client.release();
      }
    });
    await expect(t.app.tasks.run(Once, inside)).rejects.toThrow(
      'A checkpoint cannot join a transaction that an ORM began',
    );
  });
});

describeOnBackends('TaskFailed', (backend) => {
  const told: (TaskFailed & { tenant?: string; state?: string })[] = [];
  let reaction: (event: TaskFailed) => unknown;
  beforeEach(() => {
    told.length = 0;
    reaction = () => {};
  });

  @Task({ name: 'alert', on: TaskFailed, attempts: 1 })
  class Alert {
    constructor(
      private readonly caller: CurrentCaller,
      private readonly queue: BackgroundTaskQueue,
    ) {}

    async run(event: TaskFailed) {
      const state = (await this.queue.get(event.id))?.state;
      told.push(Object.assign(event, { tenant: this.caller.tenant, state }));
      await reaction(event);
    }
  }

  const t = useTaskApp(backend, {
    imports: [WaitingModule],
    providers: [Alert],
  });
  const settled = () =>
    eventually(async () => {
      const operations = t.app.get(TaskOperations);
      for (const state of ['queued', 'running', 'queued'] as const)
        expect((await operations.list({ state })).data).toEqual([]);
    });

  it('comes once, after the last attempt, as the caller of the task', async () => {
    const payload = script(() => Promise.reject(new RangeError('far')), {
      at: new Date(5),
      $key: 1,
    });
    const { id } = await as(t.app, { tenant: 'acme' }, () =>
      t.app.queue.enqueue(Thrice, payload),
    );
    await eventually(() => expect(told).toHaveLength(1));
    await settled();
    expect(told).toEqual([
      {
        id,
        name: 'thrice',
        attempts: 3,
        error: { name: 'RangeError', message: 'far' },
        payload,
        tenant: 'acme',
        state: 'failed',
      },
    ]);
  });

  it('comes for a timeout, a stall, an invalid payload or result and a keyed task, but for no cancel', async () => {
    const { queue } = t.app;
    const store = async (data: object) => {
      const envelope = { v: 1, payload: JSON.stringify(script()), ...data };
      const options = { jobId: randomUUID(), priority: 50 };
      return {
        id: String((await rawQueue(t.app).add('once', envelope, options)).id),
      };
    };
    const limit = tune(t.app, { maxPayloadBytes: 200 });
    const tasks = [
      await queue.enqueue(
        Hasty,
        script(() => never),
      ),
      await store({ forgivenStalls: -10 }),
      await store({ payload: '{"script":5}' }),
      await queue.enqueue(
        Once,
        script(() => new Map()),
      ),
      await queue.enqueue(Ordered, failing('k'.repeat(120))),
    ];
    const run = blocking();
    const cancelled = await queue.enqueue(Once, run.payload);
    await run.started;
    await queue.cancel(cancelled);
    await endsOf(
      t.app,
      tasks.map(({ id }) => id),
    );
    await settled();
    limit.close();
    expect(told).toHaveLength(5);
    expect(
      tasks.map(
        ({ id }) => told.find((event) => event.id === id)?.error.message,
      ),
    ).toEqual(
      ['took over', 'died or hung', 'is not valid', 'is a Map', 'no'].map(
        (part) => expect.stringContaining(part),
      ),
    );
  });

  it.each([
    ['fails again', 1],
    ['succeeds', 0],
  ])(
    'is right after a crash before the failure was stored, when the task then %s',
    async (_, events) => {
      const publisher = t.app.get(FailurePublisher);
      const prepare = publisher.prepare.bind(publisher);
      publisher.prepare = async (...given) => {
        publisher.prepare = prepare;
        await prepare(...given);
        throw new PutBack();
      };
      let runs = 0;
      const task = await t.app.queue.enqueue(
        Once,
        script(() => {
          if (++runs === 1 || events > 0) throw new Error(`run ${runs}`);
        }),
      );
      await t.app.queue.waitFor(task);
      await settled();
      expect(runs).toBe(2);
      expect(told.map(({ error }) => error.message)).toEqual(
        times(events, () => 'run 2'),
      );
    },
  );

  it('comes again for a failure after a retry, however soon that is asked for', async () => {
    const task = await t.app.queue.enqueue(Once, failing());
    await t.app.queue.waitFor(task);
    await t.app.queue.retry(task);
    await settled();
    expect(told).toHaveLength(2);
  });

  it('starts no loop when the subscriber fails, or what it enqueues does', async () => {
    reaction = async () => {
      await t.app.queue.enqueue(Once, failing());
      throw new PermanentTaskError('The pager is down too');
    };
    await t.app.queue.waitFor(await t.app.queue.enqueue(Thrice, failing()));
    await eventually(() => expect(told).toHaveLength(2));
    await settled();
    expect(told.map(({ name }) => name)).toEqual(['thrice', 'once']);
  });
});
