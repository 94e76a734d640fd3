import { sql } from 'kysely';
import { HoldTable } from '../../../src/background-task/storage/holds/hold-table.js';
import { Holds } from '../../../src/background-task/storage/holds/holds.repository.js';
import { Dispatcher } from '../../../src/background-task/waiting/dispatcher.service.js';
import { CurrentCaller } from '../../../src/scope/index.js';
import { Once, script } from '../../fixtures/scripted.module.js';
import {
  Patient,
  Restless,
  WaitingModule,
} from '../../fixtures/waiting.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { gate, times } from '../../support/gate.js';
import {
  as,
  blocking,
  dispatched,
  endsOf,
  HOUR,
  inTransaction,
  useTaskApp,
} from '../task-app.js';

describeOnBackends('Tasks that wait', (backend) => {
  const t = useTaskApp(backend, {
    imports: [WaitingModule],
  });
  const later = { delayMs: HOUR };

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
        .get(HoldTable)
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

    it('takes the edit that commits last, though it was made first', async () => {
      const editTo = (text: string) =>
        t.app.queue.enqueue(
          Patient,
          script(() => text, 'commits'),
        );
      const [made, commit] = [gate(), gate()];
      const last = inTransaction(t.app, async () => {
        const task = await editTo('last');
        made.open();
        await commit.opened;
        return task;
      });
      await made.opened;
      await inTransaction(t.app, () => editTo('first'));
      commit.open();
      expect((await t.app.tasks.fastForward(await last)).result).toBe('last');
    });

    it('keeps an overdue task open for the edit of an open transaction', async () => {
      const pending = await edit('overdue', 'old');
      const [made, commit] = [gate(), gate()];
      const slow = inTransaction(t.app, async () => {
        await t.app.queue.enqueue(
          Patient,
          script(() => 'slow', 'overdue'),
        );
        made.open();
        await commit.opened;
      });
      await made.opened;
      await t.app
        .get(HoldTable)
        .query(
          `update task_holds set "latestAt" = 1 where realm = $1 and id = $2`,
          pending.id,
        );
      expect((await edit('overdue', 'outside')).id).toBe(pending.id);
      commit.open();
      await slow;
      expect((await t.app.queue.waitFor(pending)).result).toBe('slow');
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

    /** Runs `work` in a transaction that stays open until the result is committed. */
    async function openWith<T>(
      work: () => Promise<T>,
      level = 'read committed',
    ) {
      const [done, end] = [gate<T>(), gate()];
      const committed = inTransaction(t.app, async (db) => {
        await sql.raw(`set transaction isolation level ${level}`).execute(db);
        done.open(await work());
        await end.opened;
      });
      const value = await Promise.race([
        done.opened,
        committed.then(() => done.opened),
      ]);
      return { value, commit: () => (end.open(), committed) };
    }
    const editOf = (key: string, result: unknown) =>
      t.app.queue.enqueue(
        Patient,
        script(() => result, key),
      );

    it.each(['read committed', 'repeatable read', 'serializable'])(
      'makes no transaction at %s wait or fail, and every id leads to the one run',
      async (level) => {
        const [a, b] = [`a ${level}`, `b ${level}`];
        const pending = await editOf(a, 'first');
        // More open transactions on the same keys, in both orders, than a lock would let through.
        const open = [];
        for (const n of times(4, (n) => n)) {
          const keys = n % 2 ? [a, b] : [b, a];
          const both = async () => {
            const tasks = [await editOf(keys[0], n), await editOf(keys[1], n)];
            return n % 2 ? tasks : tasks.reverse();
          };
          open.push(await openWith(both, level));
        }
        await editOf(a, 'outside');
        for (const { commit } of open) await commit();

        for (const index of [0, 1]) {
          const ends = [];
          for (const { value } of open)
            ends.push(await t.app.tasks.fastForward(value[index]));
          expect(new Set(ends.map(({ id }) => id)).size).toBe(1);
          expect(ends[0].result).toBe(3);
        }
        expect((await t.app.queue.get(pending))?.result).toBe(3);
      },
    );

    it('answers an edit in a transaction with the pending task, and drops it with a rollback', async () => {
      const first = await inTransaction(t.app, () => editOf('twice', 1));
      const second = await inTransaction(t.app, () => editOf('twice', 2));
      const undone = inTransaction(t.app, async () => {
        await editOf('twice', 3);
        throw new Error('Changed my mind');
      });
      await expect(undone).rejects.toThrow('Changed my mind');
      expect([first.repeated, second.repeated, second.id]).toEqual([
        false,
        true,
        first.id,
      ]);
      expect((await t.app.tasks.fastForward(first)).result).toBe(2);
    });

    it('lets a continuation, a runNow and a cancel follow an edit that went to another task', async () => {
      const { queue } = t.app;
      const late = await openWith(async () => {
        const { id } = await editOf('followed', 'late');
        await queue.runNow(id);
        return queue.enqueue(
          Once,
          script(async () => (await queue.get(id))?.result),
          { after: id },
        );
      });
      await editOf('followed', 'early');
      await late.commit();
      expect((await queue.waitFor(late.value)).result).toBe('late');

      const unwanted = await openWith(() => editOf('unwanted', 1));
      const { id } = await editOf('unwanted', 2);
      await unwanted.commit();
      expect(await queue.cancel(unwanted.value)).toMatchObject({
        id,
        state: 'cancelled',
      });
    });

    it('runs an edit by itself if its pending task was cancelled before the commit', async () => {
      const { queue } = t.app;
      const pending = await editOf('outlived', 1);
      const ran = gate();
      const late = await openWith(() =>
        queue.enqueue(
          Patient,
          script(() => ran.open(), 'outlived'),
        ),
      );
      await queue.cancel(pending);
      await late.commit();
      const all = await t.app.tasks.enqueued(Patient);
      const [next] = all.filter(
        ({ payload, state }) =>
          payload.data === 'outlived' && state === 'queued',
      );
      await queue.runNow(next);
      await ran.opened;
    });

    it('refuses the options that a merge would lose', async () => {
      await expect(
        t.app.queue.enqueue(Patient, script(undefined, 'x'), later),
      ).rejects.toThrow('patient is debounced, so it takes no after, delayMs');
    });
  });
});
