import assert from 'node:assert/strict';
import { it } from 'node:test';
import { SLOTS } from './fleet.js';
import { valuesOf } from './ledger.js';
import { until } from './until.js';

/** Declares a test for each rule of waiting, for a fleet with one worker of each release. `name` keeps its labels apart. */
export function keepsTheRules(name, context) {
  const rule = (title, test) =>
    void it(title, () => test({ ...context(), label: `${title} ${name}` }));

  rule(
    "keeps a key's order, retries included",
    async ({ api, ledger, label }) => {
      // One key for each slot, so every worker has to take part.
      const keys = Array.from({ length: SLOTS * 2 }, (_, i) => label + i);
      const allBusy = ledger.seen(keys.length, ...keys);
      for (const key of keys) {
        ledger.script(key, async ({ note, attempt }) => {
          await allBusy;
          if (note === 'a' && attempt === 1)
            return { fail: 'Busy', retryAfterMs: 200 };
          if (note === 'b') return { fail: 'Broken' };
        });
        for (const note of 'abc')
          await api.enqueue('keyed', { label: key, note });
      }
      await ledger.seen(keys.length * 4, ...keys);
      for (const key of keys) {
        assert.equal(valuesOf(ledger.runs(key), 'note').join(''), 'aabc');
        assert.deepEqual(valuesOf(ledger.runs(key), 'atOnce'), [1, 1, 1, 1]);
      }
      const releases = valuesOf(ledger.runs(...keys), 'release');
      assert.equal(new Set(releases).size, 2);
    },
  );

  rule("keeps a key's limit", async ({ api, ledger, label }) => {
    const open = ledger.hold(label);
    for (const note of 'abcde') await api.enqueue('paired', { label, note });
    await ledger.seen(2, label);
    await api.overtake();
    open();
    const runs = await ledger.seen(5, label);
    assert.equal(Math.max(...valuesOf(runs, 'atOnce')), 2);
  });

  rule('debounces, also during a run', async ({ api, ledger, label }) => {
    const open = ledger.hold(label);
    let id;
    for (const notes of ['abc', 'de']) {
      for (const note of notes)
        id = await api.enqueue('debounced', { label, note });
      await api.overtake();
      await api.act('run', id);
      await ledger.seen(1, label);
    }
    await api.overtake();
    open();
    await api.reaches('succeeded', id);
    assert.deepEqual(valuesOf(ledger.runs(label), 'note'), ['c', 'e']);
    assert.deepEqual(valuesOf(ledger.runs(label), 'atOnce'), [1, 1]);
  });

  rule(
    'counts a batch, and retries what failed',
    async ({ api, ledger, label }) => {
      ledger.script(label, ({ note }) => ({ fail: note }));
      const notes = Array.from({ length: 12 }, (_, i) =>
        i % 4 ? '' : 'Broken',
      );
      const id = await api.batch(label, notes);
      const counts = async (state) => (await api.reaches(state, id)).progress;
      const all = { total: 12, succeeded: 12, failed: 0, cancelled: 0 };
      assert.deepEqual(await counts('failed'), {
        ...all,
        succeeded: 9,
        failed: 3,
      });
      ledger.script(label, () => {});
      await api.act('retry', id);
      assert.deepEqual(await counts('succeeded'), all);
      assert.equal(ledger.runs(label).length, 15);
    },
  );

  rule(
    'lets continuations wait, end and revive',
    async ({ api, ledger, label }) => {
      const open = ledger.hold(label);
      const add = (note, options) =>
        api.enqueue('plain', { label, note }, options);
      const after = await add('first');
      const next = await add('next', { after });
      const anyway = await add('anyway', { after, onFailure: 'run' });
      await ledger.seen(1, label);
      await api.overtake();
      assert.equal(ledger.runs(label).length, 1);
      ledger.script(label, () => {});
      open({ fail: 'Broken' });
      await api.reaches('cancelled', next);
      await api.reaches('succeeded', anyway);
      await api.act('retry', after);
      await api.reaches('succeeded', next);
      const notes = valuesOf(ledger.runs(label), 'note');
      assert.deepEqual(notes, ['first', 'anyway', 'first', 'next']);
    },
  );

  rule(
    'frees a key by cancelling its running task',
    async ({ api, ledger, label }) => {
      const open = ledger.hold(label);
      const first = await api.enqueue('keyed', { label });
      const second = await api.enqueue('keyed', { label });
      await ledger.seen(1, label);
      await api.act('cancel', first);
      await api.reaches('cancelled', first);
      open();
      await api.reaches('succeeded', second);
      assert.deepEqual(valuesOf(ledger.runs(label), 'id'), [first, second]);
    },
  );

  rule('starts nothing in a paused queue', async ({ api, ledger, label }) => {
    await api.post('/v1/queues/tasks/pause');
    const ids = [
      await api.enqueue('plain', { label }),
      await api.enqueue('keyed', { label }),
    ];
    await until(async () => assert.equal((await api.queue('tasks')).held, 0));
    await api.overtake('side');
    const runs = ledger.runs(label);
    await api.post('/v1/queues/tasks/resume');
    assert.deepEqual(runs, []);
    for (const id of ids) await api.reaches('succeeded', id);
  });
}
