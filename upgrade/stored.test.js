// Each release stores tasks in every state and is killed. Today's code takes over.
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { BACKENDS, Fleet } from './support/fleet.js';
import { valuesOf } from './support/ledger.js';
import { first, RELEASES, today } from './support/releases.js';
import { assertNoTickDoubled } from './support/ticks.js';
import { KEYED_ORDERS, storeEveryState } from './support/every-state.js';

// The fleets run side by side, since each spends much of its time waiting for a dead worker's lock.
void describe('Stored data', { concurrency: 2 }, () => {
  for (const backend of BACKENDS)
    for (const release of RELEASES) opensWhole(release, backend);
});

/** Today's code may show more fields than a release did. */
function assertIncludes(now, then, path) {
  if (typeof then !== 'object' || then === null)
    return assert.equal(now, then, `${path} is ${now}, and was ${then}`);
  if (Array.isArray(then)) assert.equal(now?.length, then.length, path);
  for (const [field, value] of Object.entries(then))
    assertIncludes(now?.[field], value, `${path}.${field}`);
}

function opensWhole(release, backend) {
  void describe(`of ${release.name} on ${backend}`, { concurrency: 1 }, () => {
    let fleet, ledger, ids, shown, schedules, api;

    before(async () => {
      fleet = await Fleet.create(backend, release);
      ledger = fleet.ledger;
      ({ ids, shown, schedules } = await storeEveryState(
        fleet,
        backend,
        release,
      ));
      await fleet.openFolder(today);
      api = await fleet.start(today, 'api');
    });
    after(() => fleet.close());

    const todaysRuns = (label) =>
      ledger.runs(label).filter((run) => run.release === 'today');

    /** Resolves with the one run that today's code gave the task, once that has succeeded. */
    async function finished(label) {
      await api.reaches('succeeded', ids[label]);
      const runs = todaysRuns(label);
      assert.equal(runs.length, 1, `The runs of ${label}`);
      assert.equal(runs[0].subject, 'ops');
      return runs[0];
    }

    void describe('before a worker starts', () => {
      void it('reads as it did', async () => {
        for (const [path, body] of shown)
          assertIncludes(await api.get(path), body, path);
        assert.deepEqual(await api.chunks(ids.succeeded), [release.name]);
      });

      void it('is listed under its state', async () => {
        for (const [label, id] of Object.entries(ids)) {
          const { state } = shown.get(`/v1/tasks/${id}`);
          const { data } = await api.get(`/v1/tasks?state=${state}&take=100`);
          assert.ok(
            data.some((task) => task.id === id),
            label,
          );
        }
      });

      void it('has its history shown to an operator', async () => {
        const { history } = await api.get(`/v1/tasks/${ids.failed}/details`);
        assert.match(history.at(-1).stack, /Broken/);
      });

      void it('keeps its idempotency keys', async () => {
        for (const [kind, order] of Object.entries(KEYED_ORDERS)) {
          const { id, repeated } = await api.post(`/orders/${kind}`, order);
          assert.deepEqual([id, repeated], [ids[order.payload.label], true]);
          const payload = { ...order.payload, note: 'another' };
          const other = { ...order, payload };
          const { status } = await api.send('POST', `/orders/${kind}`, other);
          assert.equal(status, 409);
        }
      });
    });

    void describe('with a worker', () => {
      let openKey;
      before(() => {
        openKey = ledger.hold('one key');
        return fleet.start(today, 'worker');
      });

      void it('runs if it was queued, also from a transaction', async () => {
        for (const label of ['queued', 'committed', 'idempotent'])
          assert.equal((await finished(label)).attempt, 1);
      });

      void it('resumes from its checkpoint if it was killed, and keeps its chunks', async () => {
        const { attempt, checkpoint } = await finished('killed');
        assert.deepEqual([attempt, checkpoint], [1, 1]);
        assert.deepEqual(await api.chunks(ids.killed), [release.name, 'today']);
        await finished('after killed');
      });

      void it('is transformed once', async () => {
        const { note, at } = await finished('transformed');
        assert.deepEqual([note, at], ['a!', '2020-01-02T00:00:00.000Z']);
      });

      void it('waits for its time, its backoff and its predecessor', async () => {
        await api.overtake();
        assert.deepEqual(ledger.runs('delayed', 'after delayed'), []);
        assert.equal(ledger.runs('backing off').length, 1);
        await api.act('run', ids.delayed);
        await api.act('run', ids['backing off']);
        assert.equal((await finished('backing off')).attempt, 2);
        await finished('after delayed');
        assert.deepEqual(
          ledger.runs('delayed', 'after delayed').map(({ label }) => label),
          ['delayed', 'after delayed'],
        );
      });

      void it("keeps to its class's key, also if the release knew no keys", async () => {
        await ledger.seen(1, 'one key');
        await api.overtake();
        openKey();
        const runs = await ledger.seen(3, 'one key');
        assert.deepEqual(
          runs.map(({ atOnce }) => atOnce),
          [1, 1, 1],
        );
      });

      void it('stays failed or cancelled until it is retried', async () => {
        const labels = ['failed', 'after failed', 'cancelled', 'only marked'];
        await api.overtake();
        for (const label of labels) {
          const path = `/v1/tasks/${ids[label]}`;
          assert.equal((await api.get(path)).state, shown.get(path).state);
        }
        for (const label of labels) {
          // Since the second release, the retry of a task revives its continuation.
          if (label !== 'after failed' || release === first)
            await api.act('retry', ids[label]);
          assert.equal((await finished(label)).attempt, 1);
        }
        assert.equal(ledger.runs('succeeded').length, 1);
      });

      void it('goes on ticking, and repeats no tick', async () => {
        const labels = ['declared', 'declared cron', 'declared keyed'];
        if (release !== first) labels.push('run-time');
        for (const label of labels) {
          const earlier = ledger.runs(label).length - todaysRuns(label).length;
          assertNoTickDoubled(await ledger.seen(earlier + 3, label));
        }
      });

      void it('lists each declared schedule once', async () => {
        const { data } = await api.get('/v1/schedules');
        const names = valuesOf(data, 'name').filter((name) => name !== 'tick');
        assert.deepEqual(names.sort(), [
          'cron-ticking',
          'keyed-ticking',
          'ticking',
          'yearly',
        ]);
      });

      void it("finishes the examples' tasks", async () => {
        await api.reaches('succeeded', ids['todos.push']);
        assert.equal(ledger.runs('push')[0].completed, true);
        await api.reaches('succeeded', ids['todos.announce']);
        const { result } = await api.reaches('succeeded', ids['todos.sync']);
        assert.deepEqual(result, { synced: 3 });
      });
    });

    if (release === first) return;

    void describe('that waits', () => {
      void it('stays behind the task that has its key, and then keeps its order', async () => {
        await api.overtake();
        assert.deepEqual(todaysRuns('held key'), []);
        await api.act('run', ids['held key a']);
        for (const label of ['held key', 'killed key']) {
          await api.reaches('succeeded', ids[`${label} c`]);
          const runs = todaysRuns(label);
          assert.deepEqual(valuesOf(runs, 'note'), ['a', 'b', 'c']);
          assert.deepEqual(valuesOf(runs, 'atOnce'), [1, 1, 1]);
        }
      });

      void it('can be retried if it failed with a key', async () => {
        await api.act('retry', ids['failed key']);
        await finished('failed key');
      });

      void it('sleeps on if it snoozed, and keeps its checkpoint', async () => {
        assert.deepEqual(todaysRuns('snoozed'), []);
        await api.act('run', ids.snoozed);
        const { attempt, checkpoint } = await finished('snoozed');
        assert.deepEqual([attempt, checkpoint], [1, 1]);
      });

      void it('is counted in its batch, whose continuation runs at its end', async () => {
        await api.reaches('succeeded', ids['unstarted batch']);
        assert.equal(ledger.runs('unstarted batch').length, 2);
        assert.deepEqual(ledger.runs('after batch'), []);

        const batch = ids['open batch'];
        const all = { total: 3, succeeded: 3, failed: 0, cancelled: 0 };
        await api.act('run', batch);
        const { progress } = await api.reaches('failed', batch);
        assert.deepEqual(progress, { ...all, succeeded: 2, failed: 1 });
        await finished('after batch');
        await api.act('retry', batch);
        assert.deepEqual((await api.reaches('succeeded', batch)).progress, all);
        const notes = valuesOf(todaysRuns('open batch'), 'note');
        assert.deepEqual(notes, ['backs off', 'fails']);
        assert.deepEqual(todaysRuns('ended batch'), []);
      });

      void it('runs with its last payload if it was debounced', async () => {
        assert.deepEqual(ledger.runs('debounced'), []);
        await api.act('run', ids.debounced);
        assert.equal((await finished('debounced')).note, 'c');
      });

      void it('is merged with a later edit if it was debounced', async () => {
        const label = 'debounced again';
        const id = await api.enqueue('debounced', { label, note: 'd' });
        await api.overtake();
        await api.act('run', id);
        await api.reaches('succeeded', id);
        assert.notEqual((await api.task(ids[label])).state, 'queued');
        assert.deepEqual(valuesOf(ledger.runs(label), 'note'), ['d']);
      });

      void it('stays in a paused queue until that is resumed', async () => {
        assert.deepEqual(ledger.runs('paused'), []);
        await api.post('/v1/queues/narrow/resume');
        await finished('paused');
      });

      void it("keeps a schedule's rule, next tick and caller", async () => {
        const { data } = await api.get('/v1/schedules');
        const yearly = (list) =>
          list
            .filter(({ cron }) => cron === '0 0 1 7 *')
            .map(({ name, key, timeZone, nextRunAt }) => ({
              name,
              key,
              timeZone,
              nextRunAt,
            }))
            .sort((a, b) => a.name.localeCompare(b.name));
        assert.equal(yearly(schedules).length, 2);
        assert.deepEqual(yearly(data), yearly(schedules));
        assert.equal(todaysRuns('run-time')[0].subject, 'ops');
        assert.deepEqual(ledger.runs('declared yearly', 'run-time yearly'), []);
      });
    });
  });
}
