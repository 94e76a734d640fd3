// What the queue asks of PostgreSQL while it has no work, and how it bears a vacuum that is blocked.
import { setTimeout as delay } from 'node:timers/promises';
import { cleaningUp } from '../harness/cleanup.js';
import { interleave } from '../harness/lab.js';
import { connect } from '../harness/servers.js';
import { countStatements } from '../harness/statement-counter.js';

/** Lets the work of start-up and of the enqueues end before the counting begins. */
const SETTLE_MS = 5000;
const COUNTED_MS = 30_000;

const idle = (name, title, prepare) => ({
  name,
  backend: 'postgres',
  rounds: 1,
  figures: [{ key: 'rate', title, unit: 'statements/s', within: 2 }],
  note: 'An idle worker: all that one process with ROLE=worker sends in 30 seconds, counted by a proxy. BEGIN and COMMIT count too.',
  async start(lab) {
    const store = await lab.store();
    const counter = await countStatements(store.env.DATABASE_URL);
    const env = { ROLE: 'worker', DATABASE_URL: counter.url };
    const app = await lab.app('starter/idle', env, store);
    await prepare?.(app);
    await delay(SETTLE_MS);
    return async () => {
      const [before, ms] = [counter.count, lab.count(COUNTED_MS)];
      await delay(ms);
      return { starter: { rate: ((counter.count - before) * 1000) / ms } };
    };
  },
});

const blockedVacuum = {
  name: 'upkeep-blocked-vacuum',
  backend: 'postgres',
  figures: [
    {
      key: 'rate',
      title:
        'Tasks after 50,000 while an open snapshot blocks vacuum, PostgreSQL',
      unit: 'tasks/s',
      atLeast: 0.5,
    },
  ],
  note: 'A blocked vacuum: a repeatable-read transaction stays open while 50,000 tasks run. Then 10,000 more are enqueued, VACUUM runs, and those are timed.',
  async start(lab) {
    const [earlier, timed] = [lab.count(50_000), lab.count(10_000)];
    const app = await lab.app('starter/tasks');
    const turn = async ({ blocked }) => {
      const url = app.store.env.DATABASE_URL;
      const [reader, janitor] = [await connect(url), await connect(url)];
      await app.store.reset();
      if (blocked)
        await reader.query('begin isolation level repeatable read; select 1');
      await app.fill(earlier);
      await app.store.analyze();
      await app.drain(earlier);
      await app.completed(earlier);
      await app.fill(timed);
      // Otherwise the figure would depend on when autovacuum happens to come by.
      await janitor.query('vacuum (analyze)');
      const rate = await lab.profiled(app, () => app.drain(timed));
      await app.completed(earlier + timed);
      return { rate };
    };
    return interleave(
      { 'open snapshot': { blocked: true }, 'no snapshot': { blocked: false } },
      (contender) => cleaningUp(() => turn(contender)),
      { warmUp: false }, // the earlier tasks of each turn are its warm-up
    );
  },
};

export const upkeepRows = [
  idle('upkeep-idle', 'An idle worker, PostgreSQL'),
  idle(
    'upkeep-idle-continuation',
    'An idle worker while one continuation waits for a week, PostgreSQL',
    (app) => app.addContinuation(),
  ),
  blockedVacuum,
];
