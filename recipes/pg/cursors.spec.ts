import { once } from 'node:events';
import type pg from 'pg';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { TaskOperations } from '../../src/background-task/index.js';
import { Database } from '../../src/database/index.js';
import { Once, script } from '../../test/fixtures/scripted.module.js';
import { times } from '../../test/support/gate.js';
import { as, useTaskApp } from '../../test/tasks/task-app.js';

const t = useTaskApp('PostgreSQL', { env: { DATABASE_POOL_SIZE: '3' } });
const tenants = times(9, (n) => `tenant${n}`);
const ROWS = 'select generate_series(1, 3)';

type Reader = (client: pg.PoolClient, onRow: () => void) => Promise<unknown>;

it.each<[string, Reader]>([
  [
    'the events of a stream',
    (client, onRow) => {
      const stream = client.query(new QueryStream(ROWS, [], { batchSize: 1 }));
      return once(stream.on('data', onRow), 'close');
    },
  ],
  [
    'the callback of a cursor',
    (client, onRow) =>
      new Promise((done) =>
        client
          .query(new Cursor(ROWS))
          .read(10, (_, rows) => done(rows.forEach(onRow))),
      ),
  ],
])('enqueues as the tenant that reads, from %s', async (_, read) => {
  const owners = tenants.map((tenant) =>
    as(t.app, { subject: tenant, tenant }, async () => {
      const tasks: Promise<{ id: string }>[] = [];
      const client = await t.app.get(Database).pool.connect();
      await read(client, () => tasks.push(t.app.queue.enqueue(Once, script())));
      client.release();
      const operations = t.app.get(TaskOperations);
      return Promise.all(
        tasks.map(
          async (task) =>
            (await operations.details((await task).id)).caller.tenant,
        ),
      );
    }),
  );
  expect(await Promise.all(owners)).toEqual(
    tenants.map((tenant) => [tenant, tenant, tenant]),
  );
});

it('leaves no query timeout running for a cursor that has failed', async () => {
  const client = await t.app.get(Database).pool.connect();
  const cursor = new Cursor('select 1/0');
  let errors = 0;
  cursor.on('error', () => errors++);
  const TIMEOUT_MS = 1000;
  await expect(
    client.query(Object.assign(cursor, { query_timeout: TIMEOUT_MS })).read(1),
  ).rejects.toThrow('division by zero');
  // A late timeout would send a message of its own into this statement.
  const { rows } = await client.query('select 7 as n from pg_sleep($1)', [
    (TIMEOUT_MS + 100) / 1000,
  ]);
  client.release();
  expect([rows, errors]).toEqual([[{ n: 7 }], 1]);
});

it('refuses a stream in pool.query, where pg would never give its connection back', () => {
  const { pool } = t.app.get(Database);
  expect(() => pool.query(new QueryStream(ROWS))).toThrow('pool.connect()');
});
