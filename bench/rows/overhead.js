import assert from 'node:assert/strict';
import { setTimeout as delay } from 'node:timers/promises';
import { cleaningUp } from '../harness/cleanup.js';
import { interleave } from '../harness/lab.js';

const IDLE_MS = 1000;

const startUp = {
  name: 'start-up',
  figures: [
    { key: 'ms', title: 'Time to ready', unit: 'ms' },
    { key: 'rss', title: 'Idle resident memory', unit: 'MiB' },
    { key: 'heap', title: 'Idle heap', unit: 'MiB' },
  ],
  note: 'Time to ready: from spawning AppModule until /health/ready answers 200, on a running, migrated PostgreSQL. Memory is read a second later.',
  async start(lab) {
    const contenders = {
      starter: { script: 'starter/app', store: await lab.store() },
      'Nest with BullMQ': { script: 'stock/tasks', store: await lab.store() },
    };
    return interleave(contenders, ({ script, store }) =>
      cleaningUp(async () => {
        const startedAt = performance.now();
        const app = await lab.app(script, {}, store);
        const ms = performance.now() - startedAt;
        await delay(IDLE_MS);
        return { ms, rss: await app.rss(), heap: await app.heap() };
      }),
    );
  },
};

const scopeCost = {
  name: 'scope-cost',
  figures: [
    {
      key: 'micros',
      title: 'A scope of two providers, beside unused request-scoped ones',
      unit: 'µs',
    },
  ],
  async start(lab) {
    const count = lab.count(20_000);
    const startWith = async (unused) => ({
      ...(await lab.app('starter/scopes', { UNUSED: unused })),
      unused,
    });
    const contenders = {
      '500 unused': await startWith(500),
      none: await startWith(0),
    };
    return interleave(contenders, async (app) => {
      const { micros, disposed } = await lab.profiled(
        app,
        () => app.open(count),
        `scope-cost-${app.unused}`,
      );
      assert.equal(disposed, count);
      return { micros };
    });
  },
};

export const overheadRows = [startUp, scopeCost];
