// The released code stores tasks in every state and is killed. Today's code takes over.
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { BACKENDS, Fleet } from './support/fleet.js';
import { today } from './support/releases.js';
import { KEYED_ORDERS, storeEveryState } from './support/every-state.js';

for (const backend of BACKENDS) {
  void describe(`What the release stored on ${backend}`, () => {
    let fleet, ledger, ids, shown, api;

    before(async () => {
      fleet = await Fleet.create(backend);
      ledger = fleet.ledger;
      ({ ids, shown } = await storeEveryState(fleet, backend));
      await fleet.openFolder(today);
      api = await fleet.start(today, 'api');
    });
    after(() => fleet.close());

    /** Resolves with the one run that today's code gave the task, once that has succeeded. */
    async function finished(label) {
      await api.reaches('succeeded', ids[label]);
      const runs = ledger.runs(label).filter((run) => run.release === 'today');
      assert.equal(runs.length, 1, `The runs of ${label}`);
      assert.equal(runs[0].subject, 'ops');
      return runs[0];
    }

    void describe('before a worker starts', () => {
      void it('reads as it did', async () => {
        for (const [path, body] of shown)
          assert.deepEqual(await api.get(path), body);
        assert.deepEqual(await api.chunks(ids.succeeded), ['released']);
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

      void it('has its history and its schedule shown to an operator', async () => {
        const { history } = await api.get(`/v1/tasks/${ids.failed}/details`);
        assert.match(history.at(-1).stack, /Broken/);
        const { data } = await api.get('/v1/schedules');
        assert.deepEqual(data.map(({ name }) => name).sort(), [
          'keyed-ticking',
          'ticking',
        ]);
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
        assert.deepEqual(await api.chunks(ids.killed), ['released', 'today']);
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

      void it('keeps to a key that its class has now', async () => {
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
          await api.act('retry', ids[label]);
          assert.equal((await finished(label)).attempt, 1);
        }
        assert.equal(ledger.runs('succeeded').length, 1);
      });

      void it('goes on ticking, and repeats no tick', async () => {
        const count = ledger.runs('declared').length;
        const ticks = await ledger.seen(count + 2, 'declared');
        const ours = ticks.filter(({ release }) => release === 'today');
        assert.equal(new Set(ours.map(({ id }) => id)).size, ours.length);
      });

      void it("finishes the examples' tasks", async () => {
        await api.reaches('succeeded', ids['todos.push']);
        assert.equal(ledger.runs('push')[0].completed, true);
        await api.reaches('succeeded', ids['todos.announce']);
        const { result } = await api.reaches('succeeded', ids['todos.sync']);
        assert.deepEqual(result, { synced: 3 });
      });
    });
  });
}
