// A rolling deploy from the latest release, while tasks keep coming and schedules keep ticking.
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { BACKENDS, Fleet } from './support/fleet.js';
import { valuesOf } from './support/ledger.js';
import { latest, today } from './support/releases.js';
import { keepsTheRules } from './support/rules.js';
import { assertNoTickDoubled, assertNoTickLost } from './support/ticks.js';
import { KEYS, Traffic } from './support/traffic.js';

const SCHEDULES = ['declared', 'declared cron', 'declared keyed', 'run-time'];

for (const backend of BACKENDS) {
  void describe(`A rolling deploy on ${backend}`, () => {
    let fleet, ledger, traffic, oldApi, newApi;

    /** Resolves once the traffic and every schedule have made some progress. */
    async function goOn() {
      const more = (label, count) =>
        ledger.seen(ledger.runs(label).length + count, label);
      await Promise.all([
        more('plain', 5),
        ...SCHEDULES.map((label) => more(label, 2)),
      ]);
    }

    before(async () => {
      fleet = await Fleet.create(backend, latest);
      ledger = fleet.ledger;
      oldApi = await fleet.start(latest, 'all');
      await oldApi.schedule('run-time');
      traffic = new Traffic(ledger, oldApi);
      await goOn();
      newApi = await fleet.start(today, 'all');
      await traffic.sendThrough(oldApi, newApi);
    });
    after(async () => {
      await traffic?.stop().catch(() => {}); // a test below reports that failure
      await fleet.close();
    });

    void describe('with a worker of each release', () => {
      void describe('and the old API', () =>
        keepsTheRules('old', () => ({ api: oldApi, ledger })));
      void describe('and the new API', () =>
        keepsTheRules('new', () => ({ api: newApi, ledger })));

      void it('lets either process read what the other has enqueued', async () => {
        const payload = { label: 'shared', note: 'a', at: '2020-01-02' };
        for (const [writer, reader] of [
          [oldApi, newApi],
          [newApi, oldApi],
        ]) {
          const id = await writer.enqueue('transformed', payload);
          const { result } = await reader.reaches('succeeded', id);
          assert.equal(result.note, 'a!');
        }
      });
    });

    void describe('once the old process has stopped', () => {
      before(async () => {
        await goOn();
        await traffic.sendThrough(newApi);
        await oldApi.stop('SIGTERM');
        await goOn();
        await traffic.stop();
        for (const id of traffic.ids) await newApi.reaches('succeeded', id);
      });

      void it('has run every task once, and on workers of both releases', () => {
        for (const label of ['plain', 'committed', 'continuation']) {
          const runs = ledger.runs(label);
          const notes = valuesOf(runs, 'note').sort((a, b) => a - b);
          assert.deepEqual(notes, traffic.notesOf(label), label);
          assert.equal(new Set(valuesOf(runs, 'release')).size, 2, label);
        }
      });

      void it('has started no continuation before its predecessor', () => {
        const started = new Set();
        for (const { label, note } of ledger.runs('plain', 'continuation')) {
          if (label === 'plain') started.add(note);
          else assert.ok(started.has(note), note);
        }
      });

      void it("has run each key's tasks once, in order and one at a time", () => {
        for (const key of KEYS) {
          const runs = ledger.runs(key);
          assert.deepEqual(valuesOf(runs, 'note'), traffic.notesOf(key));
          assert.equal(Math.max(...valuesOf(runs, 'atOnce')), 1);
        }
      });

      void it('has run debounced edits in order, and the last one last', async () => {
        const runs = await ledger.seenWith(
          'edit',
          traffic.notesOf('edit').at(-1),
        );
        const notes = valuesOf(runs, 'note');
        assert.deepEqual(
          notes,
          notes.toSorted((a, b) => a - b),
        );
        assert.equal(Math.max(...valuesOf(runs, 'atOnce')), 1);
      });

      for (const label of SCHEDULES) {
        void it(`has lost and doubled no tick of the ${label} schedule`, async () => {
          const ticks = ledger.runs(label);
          assertNoTickDoubled(ticks);
          assert.equal(new Set(valuesOf(ticks, 'id')).size, ticks.length);
          await assertNoTickLost(ticks, newApi);
        });
      }
    });
  });
}
