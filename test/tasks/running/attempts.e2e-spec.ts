import { IsDate, IsString } from 'class-validator';
import request from 'supertest';
import {
  BackgroundTaskModule,
  PermanentTaskError,
  Task,
  TaskMonitor,
} from '../../../src/background-task/index.js';
import { CurrentCaller } from '../../../src/scope/index.js';
import { eventually } from '../../../src/testing/index.js';
import {
  Hasty,
  Once,
  script,
  scriptedTask,
  Thrice,
} from '../../fixtures/scripted.module.js';
import { createStores, describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { aborted, gate, never, times } from '../../support/gate.js';
import { captureLogs } from '../../support/logs.js';
import { as, createTaskApp, marks, rawQueue, useTaskApp } from '../task-app.js';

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

  describe('running', () => {
    it('runs a task and keeps its result, progress and times', async () => {
      const payload = script(async ({ task }) => {
        await task.progress(50);
        return { answer: 42 };
      });
      const task = await t.app.queue.enqueue(Once, payload);
      expect(task).toMatchObject({
        name: 'once',
        state: 'queued',
        attempts: 0,
        repeated: false,
      });
      await finished(task);

      const { body } = await request(t.app.server)
        .get(`/v1/tasks/${task.id}`)
        .expect(200);
      const time = expect.stringMatching(/^\d{4}-.*Z$/);
      expect(body).toEqual({
        id: task.id,
        name: 'once',
        state: 'succeeded',
        attempts: 1,
        progress: 50,
        result: { answer: 42 },
        error: null,
        createdAt: time,
        runAt: time,
        startedAt: time,
        finishedAt: time,
      });
    });

    it('retries until an attempt succeeds, and then shows no error', async () => {
      const payload = script(({ task }) => {
        if (task.attempt < 3) throw new Error('not yet');
        return false;
      });
      const done = await finished(t.app.queue.enqueue(Thrice, payload));
      expect(done).toMatchObject({
        state: 'succeeded',
        attempts: 3,
        result: false,
        error: null,
      });
    });

    it('fails after the last attempt, and logs each failure with both ids', async () => {
      const payload = script(() =>
        Promise.reject(new RangeError('out of range')),
      );
      const done = await finished(
        as(t.app, { subject: 'ann' }, () =>
          t.app.queue.enqueue(Thrice, payload),
        ),
      );
      expect(done).toMatchObject({
        state: 'failed',
        attempts: 3,
        error: { name: 'RangeError', message: 'out of range' },
      });
      const lines = logs
        .matching(done.id)
        .filter((line) => line.includes('request-of-ann'));
      expect(lines.map((line) => line.split(' ')[0])).toEqual([
        'warn',
        'warn',
        'error',
      ]);
    });

    it('does not retry a permanent error', async () => {
      const payload = script(() =>
        Promise.reject(new PermanentTaskError('no such account')),
      );
      expect(
        await finished(t.app.queue.enqueue(Thrice, payload)),
      ).toMatchObject({ state: 'failed', attempts: 1 });
    });

    it('waits for as long as an error asks before the next attempt', async () => {
      const starts: number[] = [];
      const payload = script(() => {
        if (starts.push(Date.now()) === 1)
          throw Object.assign(new Error('busy'), { retryAfterMs: 300 });
      });
      await finished(t.app.queue.enqueue(Thrice, payload));
      expect(starts[1] - starts[0]).toBeGreaterThanOrEqual(300);
    });

    it.each([undefined, 'text', Object.create(null), { name: 'DelayedError' }])(
      'fails a task that throws %p',
      async (thrown) => {
        const done = await finished(
          t.app.queue.enqueue(
            Once,
            script(() => Promise.reject(thrown)),
          ),
        );
        expect(done).toMatchObject({ state: 'failed', attempts: 1 });
      },
    );

    it('times out a handler that never returns, frees its slot and refuses its late writes', async () => {
      const resume = gate();
      const late = gate<PromiseSettledResult<unknown>[]>();
      const payload = script(async ({ task, unitOfWork }) => {
        await resume.opened;
        const writes = [
          unitOfWork.db.insertInto('marks').values({ text: 'late' }).execute(),
          task.progress(1),
          task.checkpoint(1),
          task.emit(1),
          t.app.queue.enqueue(Once, script()),
        ];
        late.open(await Promise.allSettled(writes));
      });
      // As many as there are slots, each holding a connection in a transaction.
      const hogs = times(9, () =>
        script(({ unitOfWork }) => unitOfWork.transaction(() => never)),
      );
      const [task] = await t.app.queue.enqueueMany(Hasty, [payload, ...hogs]);
      const next = await t.app.queue.enqueue(
        Once,
        script(({ unitOfWork }) => unitOfWork.transaction(async () => 1)),
      );

      expect(await finished(task)).toMatchObject({
        state: 'failed',
        error: { name: 'TaskTimeoutError' },
      });
      expect((await finished(next)).state).toBe('succeeded');
      resume.open();
      const refusal = {
        status: 'rejected',
        reason: expect.objectContaining({ name: 'ScopeEndedError' }),
      };
      expect(await late.opened).toEqual(times(5, () => refusal));
      expect(await marks(t.app, 'late')).toEqual([]);
    });
  });

  describe('a lost lock', () => {
    it('aborts the run before the same worker starts the task again', async () => {
      const stores = await using(createStores(backend));
      const app = await using(
        createTaskApp(stores, { override: logs.override }),
      );
      const steps: string[] = [];
      const payload = script(async ({ task }) => {
        if (steps.push('start') > 1) return;
        // What the check for stalled jobs does once a lock has run out.
        await rawQueue(app).getBackend().moveJobFromActiveToWait(task.id, '0');
        await aborted(task.signal);
        steps.push(task.signal.reason.name);
      });
      expect(
        await app.queue.waitFor(await app.queue.enqueue(Once, payload)),
      ).toMatchObject({ state: 'succeeded', attempts: 1 });
      expect(steps).toEqual(['start', 'LockLostError', 'start']);
    });
  });

  describe('order and timing', () => {
    it('runs a delayed task no sooner than asked', async () => {
      const runAt = new Date(Date.now() + 300);
      const now = script(() => Date.now());
      const [byDate, byDelay] = await Promise.all([
        finished(t.app.queue.enqueue(Once, now, { runAt })),
        finished(t.app.queue.enqueue(Once, now, { delayMs: 300 })),
      ]);
      expect(byDate.runAt).toEqual(runAt);
      expect(byDate.result).toBeGreaterThanOrEqual(+runAt);
      expect(byDelay.result).toBeGreaterThanOrEqual(+byDelay.createdAt + 300);
    });

    it.each([
      { delayMs: -1 },
      { delayMs: NaN },
      { runAt: new Date(NaN) },
      { priority: 0 },
      { idempotencyKey: '' },
      { after: 'meta' },
    ])('refuses the options %p', async (options) => {
      await expect(
        t.app.queue.enqueue(Once, script(), options),
      ).rejects.toMatchObject({ name: 'InvalidTaskError' });
    });

    it('runs urgent tasks ahead of ordinary ones, and those ahead of lazy ones', async () => {
      const hold = gate();
      const order: unknown[] = [];
      const first = await t.app.queue.enqueue(
        Serial,
        script(() => hold.opened),
        { priority: 1 },
      );
      const tasks = [first];
      for (const priority of [90, undefined, 2]) {
        tasks.push(
          await t.app.queue.enqueue(
            Serial,
            script(() => order.push(priority)),
            { priority },
          ),
        );
      }
      hold.open();
      await Promise.all(tasks.map(finished));
      expect(order).toEqual([2, undefined, 90]);
    });

    it('runs a queue of concurrency 1 in sequence across two workers', async () => {
      await using(
        createTaskApp(t.stores, {
          imports,
          providers,
          override: logs.override,
        }),
      );
      const steps: string[] = [];
      const payloads = times(30, (index) =>
        script(async ({ task }) => {
          steps.push(`start ${index}`);
          await task.progress(1);
          steps.push(`end ${index}`);
        }),
      );
      await Promise.all(
        (await t.app.queue.enqueueMany(Serial, payloads)).map(finished),
      );
      expect(steps).toEqual(
        times(30, (index) => [`start ${index}`, `end ${index}`]).flat(),
      );
    });

    it('holds a queue to its rate limit', async () => {
      const enqueuedAt = Date.now();
      const tasks = await t.app.queue.enqueueMany(
        Limited,
        times(5, () => script(() => Date.now())),
      );
      const starts = (await Promise.all(tasks.map(finished))).map(
        ({ result }) => Number(result),
      );
      expect(Math.max(...starts) - enqueuedAt).toBeGreaterThanOrEqual(590);
    });

    it('stores none of a bulk when one payload is invalid', async () => {
      const due = new Date();
      const before = await t.app.tasks.enqueued(RemindTask);
      const payloads = [
        { text: 'good', due },
        { text: 'bad', due: new Date(NaN) },
      ];
      await expect(
        t.app.queue.enqueueMany(RemindTask, payloads),
      ).rejects.toThrow('payload.due is an invalid Date');
      expect(await t.app.tasks.enqueued(RemindTask)).toHaveLength(
        before.length,
      );
    });

    it('refuses tasks at the backlog ceiling, naming it, until there is room', async () => {
      const stores = await using(createStores(backend));
      const api = await using(
        createTaskApp(stores, {
          env: { ROLE: 'api', TASK_MAX_BACKLOG: '3' },
          override: logs.override,
        }),
      );
      await api.queue.enqueueMany(
        Once,
        times(3, () => script()),
      );
      await expect(api.queue.enqueue(Once, script())).rejects.toThrow(
        'limit of 3 tasks (TASK_MAX_BACKLOG)',
      );
      expect(await api.get(TaskMonitor).depths()).toMatchObject([
        { waiting: 3, running: 0 },
      ]);

      await using(createTaskApp(stores, { override: logs.override }));
      expect(
        (await eventually(() => api.queue.enqueue(Once, script()))).state,
      ).toBe('queued');
    });
  });
});
