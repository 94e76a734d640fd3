// A rolling deploy. The released worker knows every task class, and none of the newer rules.
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { BACKENDS, Fleet, SLOTS } from './support/fleet.js';
import { valuesOf } from './support/ledger.js';
import { released, today } from './support/releases.js';
import { keepsTheRules } from './support/rules.js';
import { until } from './support/until.js';

for (const backend of BACKENDS) {
  void describe(`Both releases on ${backend}`, () => {
    let fleet, ledger, api, old, transformed, retried, freeKey;

    before(async () => {
      fleet = await Fleet.create(backend);
      ledger = fleet.ledger;
      [old, api] = await Promise.all([
        fleet.start(released, 'all'),
        fleet.start(today, 'api'),
      ]);
      // The first enqueue opens connections, and can time out on a busy machine.
      await until(() => api.enqueue('keyed', { label: 'first' }));
    });
    after(() => fleet.close());

    void describe('with only a released worker', () => {
      keepsTheRules(['released'], () => ({ api, ledger }));

      void it('leaves a payload that is already transformed', async () => {
        const payload = { label: 'once', note: 'a', at: '2020-01-02' };
        transformed = await api.enqueue('transformed', payload);
        await api.overtake();
        assert.deepEqual(ledger.runs('once'), []);
      });

      void it('leaves a keyed task that the released code retries', async () => {
        const payload = { label: 'retried' };
        ledger.script(payload.label, () => ({ fail: 'Broken' }));
        retried = await api.enqueue('keyed', payload);
        await api.reaches('failed', retried);
        freeKey = ledger.hold(payload.label);
        await api.enqueue('keyed', payload);
        await ledger.seen(2, payload.label);
        await api.overtake();
        await old.act('retry', retried);
        await api.overtake();
        assert.equal(ledger.runs(payload.label).length, 2);
      });

      // The limit that docs/production.md states: no code that knows the key sees these in time.
      void it('has no key for what the released code itself enqueues', async () => {
        const payload = { label: 'unguarded' };
        const open = ledger.hold(payload.label);
        await old.enqueue('keyed', payload);
        await old.enqueue('keyed', payload);
        const runs = await ledger.seen(2, payload.label);
        open();
        assert.deepEqual(valuesOf(runs, 'atOnce'), [1, 2]);
      });
    });

    void describe('with a worker of each', () => {
      before(() => fleet.start(today, 'worker'));

      void it("has today's run the transformed payload as it is", async () => {
        await api.reaches('succeeded', transformed);
        assert.deepEqual(valuesOf(ledger.runs('once'), 'note'), ['a!']);
      });

      void it("has today's get what the released one puts back, under a fleet-wide limit too", async () => {
        const payload = { label: 'narrow', note: 'a', at: '2020-01-02' };
        for (let i = 0; i < 10; i++)
          await api.reaches('succeeded', await api.enqueue('narrow', payload));
        const releases = valuesOf(ledger.runs('narrow'), 'release');
        assert.deepEqual(releases, Array(10).fill('today'));
      });

      void it("has today's run the retried task in its turn", async () => {
        await api.overtake();
        freeKey();
        await api.reaches('succeeded', retried);
        const runs = ledger.runs('retried');
        assert.deepEqual(valuesOf(runs, 'atOnce'), [1, 1, 1]);
        assert.equal(runs[2].release, 'today');
      });

      void it("leaves a declared schedule's keyed ticks to today's", async () => {
        // Those from before today's worker started are the released code's own.
        const count = ledger.runs('keyed tick').length;
        const ticks = await ledger.seen(count + 3, 'keyed tick');
        const releases = valuesOf(ticks.slice(count), 'release');
        assert.deepEqual(new Set(releases), new Set(['today']));
      });

      keepsTheRules(['released', 'today'], () => ({ api, ledger }));

      void it('shares the tasks that the released code enqueues, and runs each once', async () => {
        const open = ledger.hold('shared');
        const ids = [];
        for (let i = 0; i < 12; i++) {
          const payload = { label: 'shared', note: 'a', at: '2020-01-02' };
          ids.push(await old.enqueue('transformed', payload));
        }
        await ledger.seen(5, 'shared');
        open();
        for (const id of ids)
          assert.deepEqual(
            await api.reaches('succeeded', id),
            await old.task(id),
          );
        const runs = ledger.runs('shared');
        assert.deepEqual(valuesOf(runs, 'note'), Array(12).fill('a!'));
        assert.equal(new Set(valuesOf(runs, 'release')).size, 2);
      });

      void it('fires each tick of a declared schedule once', () => {
        const ids = valuesOf(ledger.runs('declared'), 'id');
        assert.ok(ids.length > 1);
        assert.equal(new Set(ids).size, ids.length);
      });

      void it("runs the released example's pushes one at a time", async () => {
        await api.reaches('succeeded', (await old.post('/v1/todos/sync')).id);
        const open = ledger.hold('push');
        for (const completed of [true, false, true, false, true, false])
          await old.call('PATCH', '/v1/todos/1', { completed });
        await ledger.seen(1, 'push');
        await api.overtake();
        open();
        const { data } = await api.get('/v1/tasks?name=todos.push');
        for (const { id } of data) await api.reaches('succeeded', id);
        const pushes = ledger.runs('push');
        assert.equal(Math.max(...valuesOf(pushes, 'atOnce')), 1);
        assert.equal(pushes.at(-1).completed, false);
      });

      void it('keeps a pause and run-time schedules when a released worker starts, and no ticks overlap', async () => {
        // More than one worker has slots for.
        const labels = Array.from({ length: SLOTS + 1 }, (_, i) => `tick ${i}`);
        const open = ledger.hold(...labels);
        await api.post('/v1/queues/side/pause');
        for (const label of [...labels, 'clock'])
          await api.post('/orders/side/schedule', { payload: { label } });
        await old.stop('SIGTERM');
        old = await fleet.start(released, 'all');
        await api.overtake();
        assert.deepEqual(ledger.runs(...labels), []);

        await api.post('/v1/queues/side/resume');
        const first = await ledger.seen(labels.length, ...labels);
        assert.equal(new Set(valuesOf(first, 'release')).size, 2);
        await ledger.seen(ledger.runs('clock').length + 2, 'clock');
        open();
        for (const label of labels) {
          for (const { subject, atOnce } of await ledger.seen(2, label))
            assert.deepEqual([subject, atOnce], ['ops', 1]);
        }
      });
    });
  });
}
