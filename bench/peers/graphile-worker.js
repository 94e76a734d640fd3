import { Logger, makeWorkerUtils, run } from 'graphile-worker';
import pg from 'pg';
import { expose } from '../shared/expose.js';
import { CONCURRENCY, POOL_SIZE, until } from '../shared/load.js';
import { bulks, drainRate, ran } from '../shared/tasks.js';

const { DATABASE_URL: connectionString, HANDLER, LOCAL_QUEUE } = process.env;
// Kept between rounds, so that it starts with open connections as the others do.
const createPool = () =>
  new pg.Pool({ connectionString, max: POOL_SIZE })
    .on('error', console.error)
    .on('connect', (client) => client.on('error', console.error));
const pool = createPool();
const options = { pgPool: createPool(), logger: new Logger(() => () => {}) };
const utils = await makeWorkerUtils(options);
await utils.migrate();

const taskList = {
  async mark({ n }) {
    if (HANDLER === 'scoped')
      await pool.query('insert into marks (n) values ($1)', [n]);
    ran();
  },
};
const BATCHING = {
  localQueue: { size: Number(LOCAL_QUEUE) },
  completeJobBatchDelay: 0,
  failJobBatchDelay: 0,
};
let runner;

expose({
  async fill(count) {
    for (const payloads of bulks(count))
      await utils.addJobs(
        payloads.map((payload) => ({ identifier: 'mark', payload })),
      );
  },

  drain: (count) =>
    drainRate(count, async () => {
      runner = await run({
        ...options,
        taskList,
        concurrency: CONCURRENCY,
        noHandleSignals: true,
        preset: { worker: LOCAL_QUEUE ? BATCHING : {} },
      });
    }),

  /** It deletes a job that has succeeded. */
  async completed() {
    await until('no job is left', async () => {
      const { rowCount } = await pool.query(
        'select from graphile_worker.jobs limit 1',
      );
      return rowCount === 0;
    });
    await runner.stop();
  },
});
