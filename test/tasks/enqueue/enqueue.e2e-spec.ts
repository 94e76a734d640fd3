import { Injectable } from '@nestjs/common';
import { IsDate, IsInt, IsString } from 'class-validator';
import fc from 'fast-check';
import { randomUUID } from 'node:crypto';
import {
  BackgroundTaskModule,
  Task,
  TaskConflictError,
} from '../../../src/background-task/index.js';
import { Retention } from '../../../src/background-task/upkeep/retention.service.js';
import { CurrentCaller } from '../../../src/scope/index.js';
import { eventually } from '../../../src/testing/index.js';
import {
  Once,
  script,
  scriptedTask,
  Thrice,
} from '../../fixtures/scripted.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { times } from '../../support/gate.js';
import { captureLogs } from '../../support/logs.js';
import { as, createTaskApp, rawQueue, tune, useTaskApp } from '../task-app.js';

class Reminder {
  @IsString()
  text: string;

  @IsDate()
  due: Date;
}

@Task({ name: 'remind', formerNames: ['old.remind'], payload: Reminder })
class RemindTask {
  constructor(private readonly caller: CurrentCaller) {}

  run(reminder: Reminder) {
    const isInstance = reminder instanceof Reminder;
    return {
      isInstance,
      year: reminder.due.getUTCFullYear(),
      subject: this.caller.subject,
    };
  }
}

class Count {
  @IsInt()
  count: number;
}

@Task({ name: 'stranger', payload: Count })
class StrangerTask {
  run({ count }: Count) {
    return count;
  }
}

@Injectable()
class Mailer {}

const Serial = scriptedTask({ name: 'serial', queue: 'serial' });
const Limited = scriptedTask({ name: 'limited', queue: 'limited' });
const imports = [
  BackgroundTaskModule.registerQueue({ name: 'serial', concurrency: 1 }),
  BackgroundTaskModule.registerQueue({
    name: 'limited',
    rateLimit: { max: 2, perMs: 300 },
  }),
];
const providers = [RemindTask, Serial, Limited];

describeOnBackends('The queue', (backend) => {
  const logs = captureLogs();
  const t = useTaskApp(backend, {
    imports,
    providers,
    override: logs.override,
  });
  const using = closeAfterEach();
  const finished = async (
    task: Parameters<typeof t.app.queue.waitFor>[0] | Promise<{ id: string }>,
  ) => {
    const found = await task;
    return t.app.queue.waitFor(typeof found === 'string' ? found : found.id);
  };

  describe('payloads', () => {
    it('gives the handler an instance with a Date', async () => {
      const due = new Date('2030-01-02T03:04:05Z');
      const done = await finished(
        t.app.queue.enqueue(RemindTask, { text: 'x', due }),
      );
      expect(done.result).toEqual({ isInstance: true, year: 2030 });
    });

    const cycle: Record<string, unknown> = {};
    cycle.self = cycle;
    it.each([
      [
        'a function',
        { callback: () => {} },
        'payload.data.callback is a function',
      ],
      [
        'a provider',
        { mailer: new Mailer() },
        'payload.data.mailer is a Mailer',
      ],
      ['a cycle', cycle, 'payload.data.self is a reference'],
      ['a BigInt', [1n], 'payload.data.0 is a bigint'],
      ['a Map', new Map(), 'payload.data is a Map'],
      ['NaN', NaN, 'payload.data is NaN'],
      [
        'a field that would be dropped',
        { constructor: 'x' },
        'payload.data.constructor is a reserved',
      ],
      [
        'a very wide object',
        Object.fromEntries(times(5001, (index) => [index, 0])),
        'an object with over 5000 fields',
      ],
      [
        'too much',
        { text: 'é'.repeat(140_000) },
        'payload is over the limit of 262144 bytes',
      ],
    ])(
      'refuses only the enqueue whose payload holds %s',
      async (_what, data, message) => {
        const good = t.app.queue.enqueue(Once, script());
        await expect(
          t.app.queue.enqueue(Once, script(undefined, data)),
        ).rejects.toThrow(message);
        expect((await finished(good)).state).toBe('succeeded');
      },
    );

    it('has the compiler and class-validator check the payload', async () => {
      const { queue } = t.app;
      const due = new Date();
      // @ts-expect-error the field has another type
      await expect(queue.enqueue(RemindTask, { text: 1, due })).rejects.toThrow(
        'text must be a string',
      );

      await expect(
        // @ts-expect-error the field is not declared
        queue.enqueue(RemindTask, { text: '', due, token: 't' }),
      ).rejects.toThrow('token should not exist');
      // @ts-expect-error the payload is missing
      await expect(queue.enqueue(RemindTask)).rejects.toThrow(
        'due must be a Date',
      );
    });

    it('says so when no module provides the class', async () => {
      await expect(
        t.app.queue.enqueue(StrangerTask, { count: 1 }),
      ).rejects.toThrow('No module provides StrangerTask');
    });

    it('carries U+0000 and half a surrogate pair through payloads, results, chunks and errors', async () => {
      const text = 'a\0b\ud83dc';
      const echo = script(
        async ({ task, data }) => {
          await Promise.all([
            task.emit(data),
            task.progress(data),
            task.checkpoint(data),
          ]);
          return data;
        },
        { [text]: text },
      );
      const thrower = script(() => Promise.reject(new Error(text)));
      const tasks = await as(t.app, { subject: text }, () =>
        t.app.queue.enqueueMany(Once, [echo, thrower]),
      );

      const chunks: unknown[] = [];
      await t.app.queue
        .watch(tasks[0])
        .forEach((event) => event.type === 'chunk' && chunks.push(event.chunk));
      expect(chunks).toEqual([echo.data]);
      expect(await finished(tasks[0])).toMatchObject({
        result: echo.data,
        progress: echo.data,
        caller: { subject: text },
      });
      expect((await finished(tasks[1])).error).toEqual({
        name: 'Error',
        message: 'a\uFFFDb\uFFFDc',
      });
    });

    it('gives back any plain data as it was, with its keys in order', async () => {
      const text = fc.oneof(
        fc.string({ unit: 'binary' }),
        fc.constantFrom('$date', '$$', '"$', '\0', '\ud800'),
      );
      const key = text.filter((name) => !(name in Object.prototype));
      const number = fc
        .double({ noNaN: true, noDefaultInfinity: true })
        .map((value) => value + 0 || 0);
      const values = [
        text,
        number,
        fc.boolean(),
        fc.constant(null),
        fc.date({ noInvalidDate: true }),
      ];
      const samples = fc.sample(fc.anything({ key, values, maxDepth: 3 }), {
        seed: 20_261_218,
        numRuns: 150,
      });

      const payloads = samples.map((sample) =>
        script(({ data }) => data, sample),
      );
      const tasks = await t.app.queue.enqueueMany(Once, payloads);
      for (const [index, task] of tasks.entries()) {
        const { result } = await finished(task);
        expect(result).toEqual(samples[index]);
        expect(JSON.stringify(result)).toBe(JSON.stringify(samples[index]));
      }
    });

    it('fails a task at once when its result cannot be stored', async () => {
      const done = await finished(
        t.app.queue.enqueue(
          Thrice,
          script(() => ({ total: 1n })),
        ),
      );
      expect(done).toMatchObject({ state: 'failed', attempts: 1 });
      expect(done.error?.message).toContain('result.total is a bigint');
    });
  });

  describe('stored tasks', () => {
    const store = async (
      name: string,
      data: { v: number; payload: string; caller?: string },
    ) =>
      String(
        (await rawQueue(t.app).add(name, data, { jobId: randomUUID() })).id,
      );

    it('runs a version 1 envelope, under a former name, with fields that it does not know', async () => {
      const payload =
        '{"text":"x","due":{"$date":1900000000000},"addedLater":true}';
      const id = await store('old.remind', {
        v: 1,
        payload,
        caller: '{"subject":"ann"}',
      });
      expect((await finished(id)).result).toEqual({
        isInstance: true,
        year: 2030,
        subject: 'ann',
      });
    });

    it('fails a payload that no longer validates at once, and can retry it', async () => {
      const id = await store('remind', {
        v: 1,
        payload: '{"text":7,"due":{"$date":0}}',
      });
      const failed = await finished(id);
      expect(failed).toMatchObject({ state: 'failed', attempts: 1 });
      expect(failed.error?.message).toContain('text must be a string');

      await (await rawQueue(t.app).getJob(id))!.updateData({
        v: 1,
        payload: '{"text":"7","due":{"$date":0}}',
      });
      expect((await finished(t.app.queue.retry(id))).state).toBe('succeeded');
    });

    it('keeps a task that it does not know for a worker that does', async () => {
      const id = await store('stranger', { v: 1, payload: '{"count":3}' });
      await eventually(async () =>
        expect(await rawQueue(t.app).getJobState(id)).toBe('delayed'),
      );
      // Asleep until it is woken, not looking again and again.
      expect((await rawQueue(t.app).getJob(id))!.delay).toBe(3_600_000);
      await using(
        createTaskApp(t.stores, {
          imports,
          providers: [...providers, StrangerTask],
          override: logs.override,
        }),
      );
      expect(await finished(id)).toMatchObject({
        state: 'succeeded',
        attempts: 1,
        result: 3,
      });
    });

    it('fails a task from a newer release once the stated time is over', async () => {
      await using(tune(t.app, { keepUnknownMs: 150 }));
      const done = await finished(
        await store('once', { v: 99, payload: JSON.stringify(script()) }),
      );
      expect(done.error?.message).toContain('No worker knew the task');
    });

    it('removes finished tasks by age, and succeeded ones sooner', async () => {
      const failing = script(() => Promise.reject(new Error('no')));
      const [succeeded, failed] = await t.app.queue.enqueueMany(Once, [
        script(),
        failing,
      ]);
      await Promise.all([finished(succeeded), finished(failed)]);
      await using(tune(t.app, { keepSucceededMs: 1 }));
      await eventually(async () => {
        await t.app.get(Retention).sweep();
        expect(await t.app.queue.get(succeeded)).toBeUndefined();
      });
      expect((await t.app.queue.get(failed))?.state).toBe('failed');
    });

    it('removes the oldest finished tasks beyond the count, once they are a minute old', async () => {
      const tasks = [];
      for (const payload of times(3, () => script()))
        tasks.push(await finished(t.app.queue.enqueue(Serial, payload)));
      await using(tune(t.app, { keepCount: 1 }));
      await t.app.get(Retention).sweep();
      expect(await t.app.queue.get(tasks[0])).toBeDefined();

      const { now } = Date;
      await using({ close: () => (Date.now = now) });
      Date.now = () => now() + 61_000;
      await t.app.get(Retention).sweep();
      const kept = await Promise.all(
        tasks.map(({ id }) => t.app.queue.get(id)),
      );
      expect(kept.map(Boolean)).toEqual([false, false, true]);
    });
  });

  describe('idempotency keys', () => {
    const enqueue = (
      subject: string,
      payload: ReturnType<typeof script>,
      idempotencyKey: string,
    ) =>
      as(t.app, { subject }, () =>
        t.app.queue.enqueue(Once, payload, { idempotencyKey }),
      );

    it('makes one task of 50 at once, and tells the repeats', async () => {
      let runs = 0;
      const payload = script(() => ++runs);
      const tasks = await Promise.all(
        times(50, () => enqueue('ann', payload, 'key-1')),
      );
      expect(new Set(tasks.map(({ id }) => id)).size).toBe(1);
      expect(tasks.filter(({ repeated }) => !repeated)).toHaveLength(1);

      await finished(tasks[0]);
      expect(await enqueue('ann', payload, 'key-1')).toMatchObject({
        repeated: true,
        state: 'succeeded',
        result: 1,
      });
      expect(runs).toBe(1);
    });

    it('refuses another payload, but not another order of its fields', async () => {
      const payload = script(undefined, { a: 1, b: 2 });
      await enqueue('ann', payload, 'key-2');
      expect(
        (
          await enqueue(
            'ann',
            { script: payload.script, data: { b: 2, a: 1 } },
            'key-2',
          )
        ).repeated,
      ).toBe(true);
      await expect(
        enqueue('ann', { script: payload.script, data: { a: 2 } }, 'key-2'),
      ).rejects.toThrow(TaskConflictError);
    });

    it('keeps the keys of callers apart', async () => {
      const [ann, bob] = [
        await enqueue('ann', script(), 'key-3'),
        await enqueue('bob', script(), 'key-3'),
      ];
      expect(bob.id).not.toBe(ann.id);
      expect(bob.repeated).toBe(false);
    });

    it('finds repeats inside one bulk', async () => {
      const payload = script();
      const tasks = await t.app.queue.enqueueMany(Once, [payload, payload], {
        idempotencyKey: 'key-4',
      });
      expect(tasks.map(({ repeated }) => repeated)).toEqual([false, true]);
    });
  });
});
