import { once } from 'node:events';
import pg from 'pg';
import { Database } from '../../../src/database/index.js';
import { ambient, CurrentCaller } from '../../../src/scope/index.js';
import { eventually } from '../../../src/testing/index.js';
import { times } from '../../support/gate.js';
import { execute } from '../../support/sql.js';
import { as, inTransaction, marks, useTaskApp } from '../../tasks/task-app.js';
import { mark, orm } from './plain-orm.js';

const t = useTaskApp('PostgreSQL', { env: { DATABASE_POOL_SIZE: '2' } });
let pool: pg.Pool;
beforeAll(() => void ({ pool } = t.app.get(Database)));

describe('The caller on Database.pool', () => {
  const users = times(12, (n) => `user${n}`);
  const who = () => t.app.get(CurrentCaller).subject;
  const asEach = <T>(work: () => Promise<T>) =>
    Promise.all(users.map((subject) => as(t.app, { subject }, work)));

  async function withClient<T>(work: (client: pg.PoolClient) => Promise<T>) {
    const client = await pool.connect();
    // Dropped, so that the next user's wait ends with a connection that somebody's request opens.
    return work(client).finally(() => client.release(who() === 'user3'));
  }

  it.each<[string, () => Promise<unknown>]>([
    [
      'the callback of pool.query',
      () => new Promise((done) => pool.query('select 1', () => done(who()))),
    ],
    [
      'the callback of a failed query',
      () => new Promise((done) => pool.query('select 1/0', () => done(who()))),
    ],
    [
      'the callbacks of connect and client.query',
      () =>
        new Promise((done) =>
          pool.connect((_, client, release) =>
            client?.query('select 1', () => (release(), done(who()))),
          ),
        ),
    ],
    [
      'the events of a query object',
      () =>
        withClient(async (client) => {
          const query = client.query(new pg.Query('select 1'));
          let seen: unknown;
          await once(
            query.on('row', () => (seen = who())),
            'end',
          );
          return seen;
        }),
    ],
  ])('is the sender in %s, among many who wait', async (_, probe) => {
    expect(await asEach(probe)).toEqual(users);
  });

  it("is nobody, with no transaction, in the pool's and the clients' events", async () => {
    const seen = new Set<string>();
    const listeners = (
      ['connect', 'acquire', 'release', 'remove'] as const
    ).map((event) => [event, () => note(event)] as const);
    const note = (event: string) =>
      void seen.add(`${event} ${who()} ${Boolean(ambient().transaction)}`);
    for (const [event, listener] of listeners) pool.on(event, listener);
    const notice = () =>
      withClient((client) =>
        client
          .once('notice', () => note('notice'))
          .query(`do $$ begin raise notice 'hello'; end $$`),
      );
    await asEach(() => t.app.get(Database).transaction(notice));
    await asEach(notice);
    for (const [event, listener] of listeners) pool.off(event, listener);
    expect([...seen].sort()).toEqual(
      ['acquire', 'connect', 'notice', 'release', 'remove'].map(
        (event) => `${event} undefined false`,
      ),
    );
  });
});

describe('A session lock on Database.pool', () => {
  const locks = () =>
    execute(
      t.stores.env.DATABASE_URL,
      `select from pg_locks join pg_database on database = oid
       where locktype = 'advisory' and objid = 77 and datname = current_database()`,
    );
  const isFreed = () =>
    eventually(async () => expect(await locks()).toEqual([]));

  async function withLock(work: () => Promise<unknown>) {
    const client = await pool.connect();
    try {
      await client.query('select pg_advisory_lock(77)');
      await work();
    } finally {
      await client.query('select pg_advisory_unlock(77)').then(
        () => client.release(),
        (error) => client.release(error),
      );
    }
  }

  it.each<[string, (work: () => Promise<void>) => Promise<unknown>]>([
    ['outside a transaction', (work) => work()],
    ['in a transaction', (work) => inTransaction(t.app, work)],
    ['in a savepoint', (work) => inTransaction(t.app, () => orm(pool, work))],
  ])('is freed after a failed statement %s', async (_, around) => {
    const work = () => withLock(() => pool.query('select 1/0'));
    await expect(around(work)).rejects.toThrow('division by zero');
    await isFreed();
  });

  it.each(['inside', 'before'])(
    'is freed by release(error) once the transaction has committed, for a client taken %s it',
    async (when) => {
      const early = when === 'before' ? await pool.connect() : undefined;
      await inTransaction(t.app, async () => {
        const client = early ?? (await pool.connect());
        await client.query('select pg_advisory_lock(77)');
        client.release(new Error('Discard it'));
        await mark(pool, when);
        expect(await locks()).toHaveLength(1);
      });
      expect(await marks(t.app, when)).toEqual([when]);
      await isFreed();
    },
  );

  it('is freed when its client outlives the transaction', async () => {
    const client = await inTransaction(t.app, () =>
      pool
        .connect()
        .then((c) => c.query('select pg_advisory_lock(77)').then(() => c)),
    );
    await expect(client.query('select 1')).rejects.toThrow('has ended');
    client.release(true);
    await isFreed();
  });

  it('costs no connection when its client is released cleanly', async () => {
    const pid = await inTransaction(t.app, async () => {
      await withLock(async () => {});
      return (await pool.query('select pg_backend_pid() as pid')).rows[0].pid;
    });
    const clients = [await pool.connect(), await pool.connect()];
    const pids = clients.map((client) => Reflect.get(client, 'processID'));
    for (const client of clients) client.release();
    expect(pids).toContain(pid);
  });
});

describe('A query object on a client of Database.pool', () => {
  it('runs after the statements that were sent before it', async () => {
    const client = await pool.connect();
    void client.query('begin');
    void client.query(`set local application_name = 'earlier'`);
    const [{ rows }] = await once(
      client.query(new pg.Query('show application_name')),
      'end',
    );
    await client.query('rollback');
    client.release();
    expect(rows).toEqual([{ application_name: 'earlier' }]);
  });
});
