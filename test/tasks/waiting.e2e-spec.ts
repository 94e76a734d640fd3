import { IsInt } from 'class-validator';
import { randomUUID } from 'node:crypto';
import request from 'supertest';
import { Task, TaskMonitor } from '../../src/background-task/index.js';
import { Holds } from '../../src/background-task/storage/holds.repository.js';
import { Retention } from '../../src/background-task/storage/retention.service.js';
import { Dispatcher } from '../../src/background-task/waiting/dispatcher.service.js';
import { CurrentCaller } from '../../src/scope/index.js';
import { eventually } from '../../src/testing/index.js';
import { Once, script, Thrice } from '../fixtures/scripted.module.js';
import {
  AlsoOrdered,
  Ordered,
  Patient,
  PerTenant,
  Rationed,
  Restless,
  Single,
  WaitingModule,
} from '../fixtures/waiting.module.js';
import { describeOnBackends } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { gate, times } from '../support/gate.js';
import {
  as,
  blocking,
  dispatched,
  endsOf,
  failing,
  HOUR,
  inTransaction,
  marks,
  rawQueue,
  statesOf,
  tune,
  useTaskApp,
} from './task-app.js';

class Line {
  @IsInt()
  order: number = 7;
}

@Task({
  name: 'line',
  payload: Line,
  concurrency: { key: ({ order }) => 7 / order, max: 1 },
})
class LineTask {
  run(_line: Line) {}
}

describeOnBackends('Tasks that wait', (backend) => {
  const t = useTaskApp(backend, {
    imports: [WaitingModule],
    providers: [LineTask],
  });
  const using = closeAfterEach();
  const later = { delayMs: HOUR };
  const depth = async () =>
    (await t.app.get(TaskMonitor).depths()).find(
      ({ queue }) => queue === 'tasks',
    )!;

  describe('a held task', () => {
    it('is queued, counted, watched and cancelled, all without a job', async () => {
      const { queue, server } = t.app;
      const first = await queue.enqueue(Once, script(), later);
      const before = await depth();
      const task = await queue.enqueue(Once, script(), { after: first.id });
      const ending = queue.waitFor(task);

      expect(
        (await request(server).get(`/v1/tasks/${task.id}`)).body,
      ).toMatchObject({ state: 'queued', attempts: 0 });
      expect(
        (await request(server).get('/v1/tasks?state=queued')).body.data,
      ).toContainEqual(expect.objectContaining({ id: task.id }));
      expect(await depth()).toMatchObject({
        held: before.held + 1,
        delayed: before.delayed + 1,
      });
      await request(server).post(`/v1/tasks/${task.id}/cancel`).expect(202);
      expect(await ending).toMatchObject({
        state: 'cancelled',
        attempts: 0,
        finishedAt: expect.any(Date),
      });
      expect(await rawQueue(t.app).getJob(task.id)).toBeUndefined();
      expect(await depth()).toMatchObject({ held: before.held });
      await queue.cancel(first);
    });

    it('counts towards the backlog limit', async () => {
      const { queue } = t.app;
      const held = await queue.enqueueMany(
        Ordered,
        times(3, () => script(undefined, 'full')),
        later,
      );
      await using(tune(t.app, { maxBacklog: 3 }));
      await expect(queue.enqueue(Once, script())).rejects.toThrow(
        'limit of 3 tasks',
      );
      await queue.cancel(held[0]);
      await queue.waitFor(await queue.enqueue(Once, script()));
      for (const task of held.slice(1)) await queue.cancel(task);
    });

    it('rolls back with the transaction', async () => {
      const { queue } = t.app;
      const tasks: { id: string }[] = [];
      const work = inTransaction(t.app, async () => {
        tasks.push(await queue.enqueue(Ordered, script(undefined, 'undone')));
        tasks.push(await queue.enqueue(Patient, script(undefined, 'undone')));
        tasks.push(await queue.enqueueBatch(Once, [script()]));
        tasks.push(await queue.enqueue(Once, script(), { after: tasks[2].id }));
        throw new Error('Changed my mind');
      });
      await expect(work).rejects.toThrow('Changed my mind');
      expect(
        await statesOf(
          t.app,
          tasks.map(({ id }) => id),
        ),
      ).toEqual(times(4, () => undefined));
    });

    it('is made once for an idempotency key, before and after it has run', async () => {
      const { queue } = t.app;
      let runs = 0;
      const payload = script(() => ++runs, 'keyed');
      const enqueue = () =>
        queue.enqueue(Ordered, payload, { idempotencyKey: 'once' });
      const tasks = await Promise.all(times(10, enqueue));
      expect(tasks.filter(({ repeated }) => !repeated)).toHaveLength(1);
      await queue.waitFor(tasks[0]);
      await dispatched(t.app);
      expect(await enqueue()).toMatchObject({ repeated: true, result: 1 });
    });

    it('is removed in time once it has been cancelled, as is a batch with its members', async () => {
      const { queue } = t.app;
      const task = await queue.cancel(
        await queue.enqueue(Patient, script(undefined, 'old')),
      );
      const batch = await queue.waitFor(
        await queue.enqueueBatch(Once, [script()]),
      );
      const member = (await queue.tasksOf(batch).next()).value;
      await using(tune(t.app, { keepSucceededMs: 1, keepFailedMs: 1 }));
      await eventually(async () => {
        await t.app.get(Retention).sweep();
        expect(await statesOf(t.app, [task, batch, member])).toEqual(
          times(3, () => undefined),
        );
      });
    });

    it('uses no rate limit while it waits or when it is cancelled', async () => {
      const { queue } = t.app;
      const first = await queue.enqueue(Once, script(), later);
      const payloads = times(5, () => script());
      await queue.enqueueMany(Rationed, payloads, { after: first.id });
      for (const task of await queue.enqueueMany(Rationed, payloads, later))
        await queue.cancel(task);
      await queue.cancel(first);
      const allowed = await queue.enqueueMany(Rationed, payloads.slice(0, 2));
      expect(await endsOf(t.app, allowed)).toEqual(['succeeded', 'succeeded']);
    });
  });

  describe('continuations', () => {
    it('wait for a running predecessor in another queue, and run at once after one that has succeeded', async () => {
      const { queue } = t.app;
      const { payload, started, finish } = blocking();
      const first = await queue.enqueue(Single, payload);
      await started;
      const second = await queue.enqueue(Once, script(), { after: first.id });
      await dispatched(t.app);
      expect(await queue.get(second)).toMatchObject({
        state: 'queued',
        attempts: 0,
        startedAt: null,
      });

      finish();
      expect(await queue.waitFor(second)).toMatchObject({
        state: 'succeeded',
        attempts: 1,
      });
      const third = await queue.enqueue(Once, script(), { after: first.id });
      expect((await queue.waitFor(third)).state).toBe('succeeded');
    });

    it('keep their delay, and run though the predecessor that succeeded is no longer kept', async () => {
      const { queue } = t.app;
      const { payload, finish } = blocking();
      const first = await queue.enqueue(Once, payload);
      const second = await queue.enqueue(
        Once,
        script(() => Date.now()),
        { after: first.id, delayMs: 700 },
      );
      finish();
      await queue.waitFor(first);
      const retention = tune(t.app, { keepSucceededMs: 1 });
      await eventually(async () => {
        await t.app.get(Retention).sweep();
        expect(await rawQueue(t.app).getJob(first.id)).toBeUndefined();
      }).finally(() => retention.close());
      const done = await queue.waitFor(second);
      expect(done.result).toBeGreaterThanOrEqual(+second.createdAt + 700);
      expect(+done.runAt - +done.createdAt).toBe(700);
    });

    it.each(['failed', 'cancelled', 'removed'])(
      'are cancelled down the chain when the first task is %s, unless they say to run',
      async (fate) => {
        const { queue } = t.app;
        const first = await queue.enqueue(
          Once,
          failing(),
          fate === 'failed' ? {} : later,
        );
        const second = await queue.enqueue(Once, script(), { after: first.id });
        const third = await queue.enqueue(Once, script(), { after: second.id });
        const last = await queue.enqueue(Once, script(), {
          after: third.id,
          onFailure: 'run',
        });
        if (fate === 'cancelled') await queue.cancel(first);
        if (fate === 'removed') await rawQueue(t.app).remove(first.id);

        expect(await endsOf(t.app, [second, third, last])).toEqual([
          'cancelled',
          'cancelled',
          'succeeded',
        ]);
        expect((await queue.get(second))?.error?.message).toContain(first.id);
      },
    );

    it('are revived by a retry of their predecessor, but not one that was cancelled by hand', async () => {
      const { queue } = t.app;
      let runs = 0;
      const flaky = script(() =>
        ++runs === 1 ? Promise.reject(new Error('no')) : runs,
      );
      const first = await queue.enqueue(Once, flaky, later);
      const [second, unwanted] = await queue.enqueueMany(
        Once,
        [script(), script()],
        { after: first.id },
      );
      const third = await queue.enqueue(Once, script(), { after: second.id });
      await queue.cancel(unwanted);
      await queue.runNow(first);
      expect(await endsOf(t.app, [first, second, third])).toEqual([
        'failed',
        'cancelled',
        'cancelled',
      ]);

      await queue.retry(first);
      expect(await endsOf(t.app, [third, second, first, unwanted])).toEqual([
        'succeeded',
        'succeeded',
        'succeeded',
        'cancelled',
      ]);
    });

    it('that were cancelled by hand can be retried once their predecessor is no longer kept', async () => {
      const { queue } = t.app;
      const first = await queue.enqueue(Once, script(), later);
      const second = await queue.cancel(
        await queue.enqueue(Once, script(), { after: first.id }),
      );
      await t.app.tasks.fastForward(first);
      await rawQueue(t.app).remove(first.id);
      await eventually(async () =>
        expect(await queue.get(first)).toBeUndefined(),
      );
      expect(await endsOf(t.app, [await queue.retry(second)])).toEqual([
        'succeeded',
      ]);
    });

    it('are all released when there are more than a page of them', async () => {
      const { queue } = t.app;
      const first = await queue.enqueue(Once, script(), later);
      const batch = await queue.enqueueBatch(Once, Array(520).fill(script()), {
        after: first.id,
      });
      await queue.runNow(first);
      expect((await queue.waitFor(batch)).progress).toMatchObject({
        succeeded: 520,
      });
    });

    it('stay cancelled when that is what cancel answered', async () => {
      const { queue } = t.app;
      const ran = new Set<string>();
      const payload = script(({ task }) => ran.add(task.id).size);
      const race = async () => {
        const first = await queue.enqueue(Once, script());
        const task = await queue.enqueue(Once, payload, { after: first.id });
        await queue.waitFor(first);
        return queue.cancel(task).catch(() => task);
      };
      const answers = await Promise.all(times(20, race));
      const cancelled = answers.filter(({ state }) => state === 'cancelled');
      await endsOf(t.app, answers);
      expect(await statesOf(t.app, cancelled)).toEqual(
        cancelled.map(() => 'cancelled'),
      );
      expect(cancelled.filter(({ id }) => ran.has(id))).toEqual([]);
    });
  });

  describe('concurrency', () => {
    it('keeps a key in order through retries, snoozes and ends of every kind, whatever the priority', async () => {
      const { queue } = t.app;
      const steps: string[] = [];
      const step = (
        name: string,
        body: Parameters<typeof script>[0] = () => {},
      ) => script((run) => (steps.push(name), body(run)), 'one order');
      let snoozes = 0;
      const stuck = blocking('one order');
      const tasks = await queue.enqueueMany(
        Ordered,
        [
          step('fails twice', () => Promise.reject(new Error('no'))),
          step('snoozes', ({ task }) => snoozes++ || task.snooze(50)),
          stuck.payload,
          step('never runs'),
          step('last'),
        ],
        (_, index) => ({ priority: 100 - index }),
      );
      await stuck.started;
      await queue.cancel(tasks[3]);
      await queue.cancel(tasks[2]);
      expect(await endsOf(t.app, tasks)).toEqual([
        'failed',
        'succeeded',
        'cancelled',
        'cancelled',
        'succeeded',
      ]);
      expect(steps).toEqual([
        'fails twice',
        'fails twice',
        'snoozes',
        'snoozes',
        'last',
      ]);
    });

    it('gives each key its own room, and limits nothing without a key', async () => {
      const { queue } = t.app;
      const runs = times(8, () => blocking());
      const enqueue = (tenant: string | undefined, from: number, to: number) =>
        as(t.app, { tenant }, () =>
          queue.enqueueMany(
            PerTenant,
            runs.slice(from, to).map(({ payload }) => payload),
          ),
        );
      const tasks = [
        ...(await enqueue('big', 0, 4)),
        ...(await enqueue('small', 4, 5)),
        ...(await enqueue(undefined, 5, 8)),
      ];
      await Promise.all([0, 1, 4, 5, 6, 7].map((index) => runs[index].started));
      await dispatched(t.app);
      expect(await statesOf(t.app, tasks.slice(2, 4))).toEqual([
        'queued',
        'queued',
      ]);

      runs[1].finish();
      await runs[2].started;
      await dispatched(t.app);
      expect(await statesOf(t.app, tasks.slice(0, 4))).toEqual([
        'running',
        'succeeded',
        'running',
        'queued',
      ]);
      for (const { finish } of runs) finish();
      await endsOf(t.app, tasks);
    });

    it('shares a key within a group, across queues, and sends a retry to the back of its line', async () => {
      const { queue } = t.app;
      const steps: string[] = [];
      const retried = await queue.enqueue(
        AlsoOrdered,
        script(
          () => steps.push('retried') === 1 && Promise.reject(new Error('no')),
          'shared',
        ),
      );
      await queue.waitFor(retried);
      const stuck = blocking('shared');
      await queue.enqueue(Ordered, stuck.payload);
      await queue.enqueue(
        AlsoOrdered,
        script(() => steps.push('next'), 'shared'),
      );
      await stuck.started;
      expect((await queue.retry(retried)).state).toBe('queued');
      await dispatched(t.app);
      expect(steps).toEqual(['retried']);

      stuck.finish();
      expect(await queue.waitFor(retried)).toMatchObject({
        state: 'succeeded',
        attempts: 1,
      });
      expect(steps).toEqual(['retried', 'next', 'retried']);
    });

    it('lets a delayed task join its line only when it is due', async () => {
      const { queue } = t.app;
      const delayed = await queue.enqueue(
        Ordered,
        script(undefined, 'patient'),
        later,
      );
      await queue.waitFor(
        await queue.enqueue(Ordered, script(undefined, 'patient')),
      );
      expect((await t.app.tasks.fastForward(delayed)).state).toBe('succeeded');
    });

    it('holds a task that was stored before its class had a key', async () => {
      const { queue } = t.app;
      const stuck = blocking('older');
      await queue.enqueue(Ordered, stuck.payload);
      await stuck.started;
      const jobId = randomUUID();
      const payload = JSON.stringify(script(undefined, 'older'));
      const job = await rawQueue(t.app).add(
        'ordered',
        { v: 1, payload },
        { jobId },
      );
      await eventually(async () =>
        expect(await job.getState()).toBe('delayed'),
      );
      // So that a worker which knows no keys leaves it alone.
      expect((await rawQueue(t.app).getJob(jobId))?.data.v).toBe(2);
      stuck.finish();
      expect(await queue.waitFor(jobId)).toMatchObject({
        state: 'succeeded',
        attempts: 1,
      });
    });

    it('shows the key function the payload with its defaults, and refuses a key that is none', async () => {
      const { queue } = t.app;
      await queue.waitFor(await queue.enqueue(LineTask, Object({})));
      await expect(queue.enqueue(LineTask, { order: 0 })).rejects.toThrow(
        'The concurrency key of line must be a string, a number or undefined',
      );
      const odd = await queue.enqueue(
        Ordered,
        script(undefined, `\0\ud800${'x'.repeat(9000)}`),
      );
      expect((await queue.waitFor(odd)).state).toBe('succeeded');
    });
  });

  describe('debounce', () => {
    const edit = (key: string, result: unknown, who = {}) =>
      as(t.app, who, () =>
        t.app.queue.enqueue(
          Patient,
          script(() => [result, t.app.get(CurrentCaller).subject ?? null], key),
        ),
      );

    it('merges into the pending task, which takes the last payload and caller, for each tenant apart', async () => {
      const first = await edit('product', 1, {
        subject: 'ann',
        tenant: 'acme',
      });
      const second = await edit('product', 2, {
        subject: 'bob',
        tenant: 'acme',
      });
      const other = await edit('product', 3, {
        subject: 'cy',
        tenant: 'zenith',
      });
      expect([first, second, other].map(({ repeated }) => repeated)).toEqual([
        false,
        true,
        false,
      ]);
      expect(second).toMatchObject({
        id: first.id,
        createdAt: first.createdAt,
        caller: { subject: 'bob' },
      });
      expect((await t.app.tasks.fastForward(first)).result).toEqual([2, 'bob']);
      expect((await t.app.tasks.fastForward(other)).result).toEqual([3, 'cy']);
    });

    it('runs the last payload last, also while an overdue one is out of sight', async () => {
      const older = await edit('outrun', 'older');
      // As an outage leaves it: closed to edits, and not looked at yet.
      await t.app
        .get(Holds)
        .query(
          `update task_holds set stage = 'scheduled' where realm = $1 and id = $2`,
          older.id,
        );
      const newer = await edit('outrun', 'newer');
      await t.app.queue.runNow(newer);
      await t.app.get(Dispatcher).catchUp();
      const [hold] = await t.app.get(Holds).find([newer.id]);
      expect(hold.stage).toBe('debouncing');
      await t.app.queue.runNow(older);
      expect((await t.app.queue.waitFor(newer)).state).toBe('succeeded');
      expect((await t.app.queue.get(older.id))?.state).toBe('succeeded');
    });

    it('makes one task of many at once, and of many in one call', async () => {
      const tasks = await Promise.all(
        times(20, (index) => edit('rush', index)),
      );
      expect(new Set(tasks.map(({ id }) => id)).size).toBe(1);
      expect(tasks.filter(({ repeated }) => !repeated)).toHaveLength(1);

      const many = await t.app.queue.enqueueMany(
        Patient,
        times(3, (index) => script(() => index, 'bulk')),
      );
      expect(many.filter(({ repeated }) => repeated)).toHaveLength(2);
      expect((await t.app.tasks.fastForward(many[0])).result).toBe(2);
      await t.app.queue.cancel(tasks[0]);
    });

    it('gives one more run, afterwards, for the enqueues during a run', async () => {
      const { queue } = t.app;
      const stuck = blocking('busy');
      await queue.runNow(await queue.enqueue(Patient, stuck.payload));
      await stuck.started;
      const next = await queue.runNow(await edit('busy', 1));
      await dispatched(t.app);
      expect(await edit('busy', 2)).toMatchObject({
        id: next.id,
        repeated: true,
        state: 'queued',
      });
      stuck.finish();
      expect((await queue.waitFor(next)).result).toEqual([2, null]);
    });

    it('runs once the edits stop, and by maxWaitMs when they never do', async () => {
      const { queue } = t.app;
      const quiet = await queue.enqueue(
        Restless,
        script(() => Date.now(), 'quiet'),
      );
      expect((await queue.waitFor(quiet)).result).toBeGreaterThanOrEqual(
        +quiet.createdAt + 200,
      );

      let ran = false;
      const payload = script(() => (ran = true), 'noisy');
      const keepEditing = async () => {
        const ids = [];
        // In transactions, which keep the task's row locked nearly all the time.
        for (const end = Date.now() + 20_000; !ran && Date.now() < end;)
          ids.push(
            (await inTransaction(t.app, () => queue.enqueue(Restless, payload)))
              .id,
          );
        return ids;
      };
      const ids = (await Promise.all(times(4, keepEditing))).flat();
      expect(ran).toBe(true);
      await endsOf(t.app, [...new Set(ids)]);
    });

    it('holds up nobody else while runNow waits for a transaction that has merged into the task', async () => {
      const { queue } = t.app;
      const task = await edit('locked', 1);
      let waking: Promise<unknown> | undefined;
      await inTransaction(t.app, async () => {
        await queue.enqueue(
          Patient,
          script(() => 'merged', 'locked'),
        );
        waking = as(t.app, {}, () => queue.runNow(task));
        await as(t.app, {}, () => dispatched(t.app));
      });
      await waking;
      expect((await queue.waitFor(task)).result).toBe('merged');
    });

    it('refuses the options that a merge would lose', async () => {
      await expect(
        t.app.queue.enqueue(Patient, script(undefined, 'x'), later),
      ).rejects.toThrow('patient is debounced, so it takes no after, delayMs');
    });
  });

  describe('batches', () => {
    const membersOf = async (batch: { id: string }) => {
      const members = [];
      for await (const member of t.app.queue.tasksOf(batch.id))
        members.push(member);
      return members;
    };

    it('count their members, run while those do, and lead to a continuation', async () => {
      const { queue, server } = t.app;
      const stuck = blocking();
      const batch = await queue.enqueueBatch(Once, [
        script(() => 'a'),
        stuck.payload,
        script(() => 'c'),
      ]);
      expect(batch).toMatchObject({
        state: 'queued',
        progress: { total: 3, succeeded: 0, failed: 0, cancelled: 0 },
      });
      const summary = await queue.enqueue(
        Once,
        script(async () =>
          (await membersOf(batch)).map(({ result }) => result),
        ),
        { after: batch.id },
      );
      await eventually(async () =>
        expect(
          (await request(server).get(`/v1/tasks/${batch.id}`)).body,
        ).toMatchObject({ state: 'running', progress: { succeeded: 2 } }),
      );
      stuck.finish();
      expect((await queue.waitFor(summary)).result).toEqual(['a', null, 'c']);
      expect(await queue.get(batch)).toMatchObject({
        state: 'succeeded',
        finishedAt: expect.any(Date),
      });
    });

    it('fail when a member does, and retry only those that did not succeed', async () => {
      const { queue } = t.app;
      const runs = [0, 0, 0];
      const payloads = times(3, (index) =>
        script(() => ++runs[index] <= index && Promise.reject(new Error('no'))),
      );
      const batch = await queue.enqueueBatch(Once, payloads);
      const summary = await queue.enqueue(Once, script(), { after: batch.id });
      expect(await queue.waitFor(batch)).toMatchObject({
        state: 'failed',
        progress: { total: 3, succeeded: 1, failed: 2, cancelled: 0 },
        error: { message: '2 of its 3 tasks did not succeed' },
      });
      expect((await queue.waitFor(summary)).state).toBe('cancelled');

      await queue.retry(batch);
      expect((await queue.waitFor(batch)).progress).toMatchObject({
        succeeded: 2,
        failed: 1,
      });
      // A retry of one member opens its batch again too.
      await queue.retry((await membersOf(batch))[2]);
      expect(await endsOf(t.app, [batch, summary])).toEqual([
        'succeeded',
        'succeeded',
      ]);
      expect(runs).toEqual([1, 2, 3]);
    });

    it('are cancelled with their running, queued and held members', async () => {
      const { queue } = t.app;
      const stuck = blocking('batched');
      const payloads = [
        script(),
        stuck.payload,
        script(undefined, 'batched'),
        script(({ task }) => task.snooze(HOUR)),
        script(),
      ];
      const batch = await queue.enqueueBatch(Ordered, payloads, (_, index) =>
        index === 4 ? later : {},
      );
      await stuck.started;
      await eventually(async () =>
        expect((await queue.get(batch))?.progress).toMatchObject({
          succeeded: 1,
        }),
      );
      await queue.cancel(batch);
      expect(await queue.waitFor(batch)).toMatchObject({
        state: 'cancelled',
        progress: { total: 5, succeeded: 1, failed: 0, cancelled: 4 },
      });
    });

    it('keep their members, and can retry them, after their jobs are gone', async () => {
      const { queue } = t.app;
      let runs = 0;
      const batch = await queue.enqueueBatch(Once, [
        script(() => 'kept'),
        script(() => runs++ || Promise.reject(new Error('no'))),
      ]);
      await queue.waitFor(batch);
      for (const { id } of await membersOf(batch))
        await rawQueue(t.app).remove(id);
      expect(await membersOf(batch)).toMatchObject([
        { result: 'kept', attempts: 1 },
        { state: 'failed', error: { message: 'no' } },
      ]);
      expect((await queue.waitFor(await queue.retry(batch))).state).toBe(
        'succeeded',
      );
    });

    it('wait for their predecessor even when empty', async () => {
      const { queue } = t.app;
      const first = await queue.enqueue(Once, script(), later);
      const batch = await queue.enqueueBatch(Once, [], { after: first.id });
      await dispatched(t.app);
      expect(await statesOf(t.app, [batch])).toEqual(['queued']);
      await queue.runNow(first);
      expect(await endsOf(t.app, [batch])).toEqual(['succeeded']);
    });

    it('stay cancelled when the predecessor of a member is retried', async () => {
      const { queue } = t.app;
      const first = await queue.waitFor(await queue.enqueue(Once, failing()));
      const batch = await queue.enqueueBatch(
        Once,
        [script(), script()],
        (_, index) => (index ? later : { after: first.id }),
      );
      await eventually(async () =>
        expect((await queue.get(batch))?.progress).toMatchObject({
          cancelled: 1,
        }),
      );
      const { finishedAt } = await queue.cancel(batch);
      await queue.retry(first);
      expect(await queue.get(batch)).toMatchObject({
        state: 'cancelled',
        finishedAt,
      });
    });

    it('succeed when empty', async () => {
      const { queue } = t.app;
      const batch = await queue.enqueueBatch(Once, []);
      const next = await queue.enqueue(Once, script(), { after: batch.id });
      expect(await endsOf(t.app, [batch, next])).toEqual([
        'succeeded',
        'succeeded',
      ]);
      await expect(membersOf(next)).rejects.toThrow('not a batch');
    });

    it.each([
      ['its own key', { idempotencyKey: 'import' }],
      [
        "its members' keys",
        (_: unknown, index: number) => ({ idempotencyKey: `row ${index}` }),
      ],
    ])('are made once by %s', async (_what, options) => {
      const { queue } = t.app;
      const payloads = [script(), script()];
      const batches = await Promise.all(
        times(5, () => queue.enqueueBatch(Once, payloads, options)),
      );
      expect(batches.filter(({ repeated }) => !repeated)).toHaveLength(1);
      expect((await queue.waitFor(batches[4])).progress).toMatchObject({
        total: 2,
        succeeded: 2,
      });
      await expect(
        queue.enqueueBatch(Once, [script(), script()], options),
      ).rejects.toThrow('another payload');
    });
  });

  describe('snooze and runNow', () => {
    const snoozing = (meanwhile: (id: string) => unknown = () => {}) =>
      script(async ({ task }) => {
        if (task.lastCheckpoint) return [task.id, task.attempt];
        await task.checkpoint('asked');
        await meanwhile(task.id);
        return task.snooze(HOUR);
      });
    const asleep = (id: string) =>
      eventually(async () =>
        expect(await rawQueue(t.app).getJobState(id)).toBe('delayed'),
      );

    it('keep the id and the checkpoint, and use no attempt', async () => {
      const { queue } = t.app;
      const task = await queue.enqueue(Once, snoozing());
      await asleep(task.id);
      expect(await queue.get(task)).toMatchObject({
        state: 'queued',
        attempts: 0,
        error: null,
      });
      await queue.runNow(task);
      expect(await queue.waitFor(task)).toMatchObject({
        attempts: 1,
        result: [task.id, 1],
      });
      await expect(queue.runNow(task)).rejects.toThrow(
        'its state is "succeeded"',
      );
    });

    it('lose no wake-up that comes during a run, or just as it ends', async () => {
      const { queue } = t.app;
      const payloads = [
        snoozing((id) => queue.runNow(id)),
        ...times(20, () => snoozing((id) => void queue.runNow(id))),
      ];
      const ends = await endsOf(t.app, await queue.enqueueMany(Once, payloads));
      expect(ends).toEqual(payloads.map(() => 'succeeded'));
    });

    it('end a task that is cancelled during the run that snoozes', async () => {
      const task = await t.app.queue.enqueue(
        Once,
        snoozing((id) => t.app.queue.cancel(id)),
      );
      expect((await t.app.queue.waitFor(task)).state).toBe('cancelled');
    });

    it('wake a task only once the transaction has committed, and commit one that a snooze returns from', async () => {
      const { queue } = t.app;
      const payload = script(({ task, unitOfWork }) =>
        unitOfWork.transaction(async (db) => {
          if ((await marks(t.app, 'paid')).length > 0) return 'seen';
          await db.insertInto('marks').values({ text: 'looked' }).execute();
          return task.snooze(new Date(Date.now() + HOUR));
        }),
      );
      const task = await queue.enqueue(Once, payload);
      await asleep(task.id);
      await inTransaction(t.app, async (db) => {
        await queue.runNow(task);
        expect(await rawQueue(t.app).getJobState(task.id)).toBe('delayed');
        await db.insertInto('marks').values({ text: 'paid' }).execute();
      });
      expect((await queue.waitFor(task)).result).toBe('seen');
      expect(await marks(t.app, 'looked')).toHaveLength(1);
    });

    it('are skipped by the test helpers, as are delays and backoffs', async () => {
      const { queue, tasks } = t.app;
      const trial = await tasks.run(Once, snoozing());
      expect(trial).toMatchObject({
        checkpoint: 'asked',
        snoozedUntil: expect.any(Date),
      });
      expect(
        (await tasks.run(Once, snoozing(), trial)).snoozedUntil,
      ).toBeUndefined();

      const busy = Object.assign(new Error('busy'), { retryAfterMs: HOUR });
      const slow = script(
        ({ task }) => task.attempt === 3 || Promise.reject(busy),
      );
      expect(
        await tasks.fastForward(await queue.enqueue(Thrice, slow, later)),
      ).toMatchObject({ state: 'succeeded', attempts: 3 });
      const batch = await queue.enqueueBatch(
        Once,
        [snoozing(), script()],
        later,
      );
      expect((await tasks.fastForward(batch)).state).toBe('succeeded');
    });

    it('refuse a time that is none', async () => {
      await expect(
        t.app.tasks.run(
          Once,
          script(({ task }) => task.snooze(NaN)),
        ),
      ).rejects.toThrow('The end of a snooze must be');
    });

    it('put off a task whose call was never sent without using an attempt, for a stated time', async () => {
      const { queue } = t.app;
      const unsent = Object.assign(new Error('The breaker is open'), {
        unsent: true,
      });
      const third = gate();
      let runs = 0;
      const task = await queue.enqueue(
        Once,
        script(() => (++runs === 3 && third.open(), Promise.reject(unsent))),
      );
      await third.opened;
      expect((await queue.get(task))?.error?.message).toBe(
        'The breaker is open',
      );
      await using(tune(t.app, { maxUnsentMs: 1 }));
      expect(await queue.waitFor(task)).toMatchObject({
        state: 'failed',
        attempts: 1,
      });
    });
  });

  describe('waitFor inside a task', () => {
    const parent = (child: typeof Once, key?: string) =>
      script(async () => {
        const { queue } = t.app;
        return (
          await queue.waitFor(
            await queue.enqueue(
              child,
              script(() => 'done', key),
            ),
          )
        ).result;
      }, key);

    it('lends its slot, so that more parents than slots all finish', async () => {
      const parents = await t.app.queue.enqueueMany(
        Once,
        times(25, () => parent(Once)),
      );
      expect(await endsOf(t.app, parents)).toEqual(
        times(25, () => 'succeeded'),
      );
    });

    it.each([
      [
        "its queue's fleet-wide room",
        Single,
        'the queue "single" would have no room',
      ],
      ['its key', Ordered, 'its concurrency key would have no room'],
    ])(
      'fails at once, and points to batches, when it has all of %s',
      async (_what, type, reason) => {
        const { queue } = t.app;
        const { error, attempts } = await queue.waitFor(
          await queue.enqueue(type, parent(type, 'own')),
        );
        expect([attempts, error?.message]).toEqual([
          1,
          expect.stringContaining(reason),
        ]);
        expect(error?.message).toContain('enqueueBatch');
        expect(
          (await queue.waitFor(await queue.enqueue(type, parent(Once, 'own'))))
            .result,
        ).toBe('done');
      },
    );

    it('waits while its key has room left for the child', async () => {
      const task = await as(t.app, { tenant: 'roomy' }, () =>
        t.app.queue.enqueue(PerTenant, parent(PerTenant)),
      );
      expect((await t.app.queue.waitFor(task)).result).toBe('done');
    });

    it('fails at once for a continuation of a task that needs its key', async () => {
      const { queue } = t.app;
      const payload = script(async () => {
        const { id: after } = await queue.enqueue(
          Ordered,
          script(undefined, 'chain'),
        );
        await queue.waitFor(await queue.enqueue(Once, script(), { after }));
      }, 'chain');
      expect(
        (await queue.waitFor(await queue.enqueue(Ordered, payload))).error
          ?.message,
      ).toContain('its concurrency key would have no room');
    });

    it('refuses to wait for itself', async () => {
      const { queue } = t.app;
      const task = await queue.enqueue(
        Once,
        script(({ task }) => queue.waitFor(task.id)),
      );
      expect((await queue.waitFor(task)).error?.message).toContain(
        'cannot end before this task has',
      );
    });
  });
});
