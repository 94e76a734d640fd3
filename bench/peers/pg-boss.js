import pg from 'pg';
import PgBoss from 'pg-boss';
import { expose } from '../shared/expose.js';
import { CONCURRENCY, POOL_SIZE, until } from '../shared/load.js';
import { bulks, drainRate, ran } from '../shared/tasks.js';

const { DATABASE_URL: connectionString, HANDLER } = process.env;
const database = { connectionString, max: POOL_SIZE };
const pool = new pg.Pool(database).on('error', console.error);
const boss = await new PgBoss(database).on('error', console.error).start();
await boss.createQueue('mark');

// Each of its workers fetches once in an interval, at least half a second, so only batches make it quick.
const BATCHING = { batchSize: 100, pollingIntervalSeconds: 0.5 };

async function mark(jobs) {
  for (const { data } of jobs) {
    if (HANDLER === 'scoped')
      await pool.query('insert into marks (n) values ($1)', [data.n]);
    ran();
  }
}

expose({
  async fill(count) {
    await boss.clearStorage();
    for (const payloads of bulks(count))
      await boss.insert(payloads.map((data) => ({ name: 'mark', data })));
  },

  drain: (count) =>
    drainRate(count, async () => {
      for (let n = 0; n < CONCURRENCY; n++)
        await boss.work('mark', BATCHING, mark);
    }),

  async completed() {
    await until(
      'no job is left',
      async () =>
        (await boss.getQueueSize('mark', { before: 'completed' })) === 0,
    );
    await boss.offWork('mark');
  },
});
