import { eventually } from '../../../src/testing/index.js';
import { Once, script, Thrice } from '../../fixtures/scripted.module.js';
import {
  Ordered,
  PerTenant,
  Single,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { gate, times } from '../../support/gate.js';
import {
  as,
  endsOf,
  HOUR,
  inTransaction,
  marks,
  rawQueue,
  tune,
  useTaskApp,
} from '../task-app.js';

describeOnBackends('Tasks that wait', (backend) => {
  const t = useTaskApp(backend, {
    imports: [WaitingModule],
  });
  const using = closeAfterEach();
  const later = { delayMs: HOUR };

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
