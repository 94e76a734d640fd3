import request from 'supertest';
import { TaskMonitor } from '../../../src/background-task/index.js';
import { Retention } from '../../../src/background-task/upkeep/retention.service.js';
import { Rescuer } from '../../../src/background-task/upkeep/rescuer.service.js';
import { eventually } from '../../../src/testing/index.js';
import { Once, script } from '../../fixtures/scripted.module.js';
import {
  Ordered,
  Patient,
  Rationed,
  Single,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { times } from '../../support/gate.js';
import {
  blocking,
  dispatched,
  endsOf,
  failing,
  HOUR,
  inTransaction,
  rawQueue,
  statesOf,
  tune,
  useTaskApp,
} from '../task-app.js';

describeOnBackends('Tasks that wait', (backend) => {
  const t = useTaskApp(backend, {
    imports: [WaitingModule],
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

    it('keep their delay', async () => {
      const { queue } = t.app;
      const { payload, finish } = blocking();
      const first = await queue.enqueue(Once, payload);
      const second = await queue.enqueue(
        Once,
        script(() => Date.now()),
        { after: first.id, delayMs: 700 },
      );
      finish();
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
        if (fate === 'removed') {
          await rawQueue(t.app).remove(first.id);
          t.app.get(Rescuer).wake(); // nothing reports the removal of a job
        }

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
});
