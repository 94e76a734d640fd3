import { sql } from 'kysely';
import {
  Database,
  DatabaseModule,
  TransactionError,
  type Migration,
  type UnitOfWork,
} from '../../src/database/index.js';
import { createStores } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createCoreApp } from '../support/core.js';
import { gate, times } from '../support/gate.js';
import { as, inTransaction, marks, useTaskApp } from '../tasks/task-app.js';

const mark = (db: UnitOfWork['db'], text: string) =>
  db.insertInto('marks').values({ text }).execute();

describe('UnitOfWork', () => {
  const t = useTaskApp('PostgreSQL', { env: { DATABASE_POOL_SIZE: '2' } });

  it('holds a connection only while it needs one', async () => {
    const allQueried = gate();
    let queried = 0;
    const work = async ({ db }: UnitOfWork) => {
      await mark(db, 'brief');
      if (++queried === 20) allQueried.open();
      await allQueried.opened;
    };
    await Promise.all(times(20, () => as(t.app, {}, work)));
    expect(await marks(t.app, 'brief')).toHaveLength(20);
  });

  it('keeps two transactions of one scope apart', async () => {
    await as(t.app, {}, (unitOfWork) =>
      Promise.allSettled([
        unitOfWork.transaction(() => mark(unitOfWork.db, 'twin kept')),
        unitOfWork.transaction(() =>
          mark(unitOfWork.db, 'twin lost').then(() =>
            Promise.reject(new Error('no')),
          ),
        ),
      ]),
    );
    expect(await marks(t.app, 'twin')).toEqual(['twin kept']);
  });

  it.each<[string, (db: UnitOfWork['db']) => Promise<unknown>]>([
    ['a statement', (db) => sql`select 1 / 0`.execute(db)],
    [
      'a nested transaction',
      () =>
        t.app.get(Database).transaction(() => Promise.reject(new Error('no'))),
    ],
  ])(
    'does not pass for committed when the failure of %s was swallowed',
    async (_what, fail) => {
      const work = inTransaction(t.app, async (db) => {
        await mark(db, 'swallowed');
        await fail(db).catch(() => {});
      });
      await expect(work).rejects.toThrow(TransactionError);
      expect(await marks(t.app, 'swallowed')).toEqual([]);
    },
  );

  it('refuses a query that outlives its transaction', async () => {
    const committed = gate();
    let late!: Promise<unknown>;
    await inTransaction(t.app, async () => {
      late = committed.opened.then(() => mark(t.app.get(Database).db, 'late'));
    });
    committed.open();
    await expect(late).rejects.toThrow('This transaction has ended');
  });

  it("refuses Kysely's own transactions, which enqueue could not join", async () => {
    const work = as(t.app, {}, ({ db }) =>
      db.transaction().execute((own) => mark(own, 'own')),
    );
    await expect(work).rejects.toThrow('Use UnitOfWork.transaction');
  });

  it.each(['\n  begin', 'begin; select 1', 'select 1; start transaction'])(
    'lets no later query write into the transaction that %j leaves open',
    async (text) => {
      const { db, pool } = t.app.get(Database);
      await expect(sql.raw(text).execute(db)).rejects.toThrow(TransactionError);
      await expect(pool.query(text)).rejects.toThrow(TransactionError);
      await mark(db, text);
      await pool.query('rollback');
      expect(await marks(t.app, text)).toEqual([text]);
    },
  );

  it('takes no comment for the end of a transaction', async () => {
    const text =
      '-- commit later\n/* a */ select case when true then 1 /* b */ end';
    await inTransaction(t.app, (db) => sql.raw(text).execute(db));
  });

  it('takes an exclusive lock from a holder that has fallen silent', async () => {
    const database = t.app.get(Database);
    const [locked, resume] = [gate(), gate()];
    const silent = database.exclusively(
      'report',
      () => (locked.open(), resume.opened),
      100,
    );
    await locked.opened;
    expect(await database.exclusively('report', async () => 'my turn')).toBe(
      'my turn',
    );
    resume.open();
    await expect(silent).rejects.toThrow('The database is unavailable');
  });

  it('answers 503 and recovers when a connection is lost in a transaction', async () => {
    const work = inTransaction(t.app, (db) =>
      sql`select pg_terminate_backend(pg_backend_pid())`.execute(db),
    );
    await expect(work).rejects.toMatchObject({
      name: 'DatabaseUnavailableError',
      status: 503,
    });
    await Promise.all(
      times(3, () => inTransaction(t.app, (db) => mark(db, 'after'))),
    );
    expect(await marks(t.app, 'after')).toHaveLength(3);
  });
});

describe('A query that gets no answer', () => {
  const t = useTaskApp('PostgreSQL', {
    env: { DATABASE_QUERY_TIMEOUT_MS: '1000' },
  });

  it('fails as 503, in a transaction and outside one', async () => {
    const hang = (db: UnitOfWork['db']) => sql`select pg_sleep(30)`.execute(db);
    const outcomes = await Promise.allSettled([
      inTransaction(t.app, hang),
      hang(t.app.get(Database).db),
    ]);
    expect(outcomes).toMatchObject(
      times(2, () => ({ reason: { status: 503 } })),
    );
  });
});

describe('Migrations', () => {
  const using = closeAfterEach();
  const migration = (name: string, text: string): Migration => ({
    name,
    up: (db) => sql.raw(text).execute(db),
  });
  const create = migration('1', 'create table marks (text text)');
  const fill = migration('2', "insert into marks values ('once')");
  const boot = (env: object, ...migrations: Migration[]) =>
    using(
      createCoreApp({
        env: { ...env },
        imports: [DatabaseModule.forFeature(migrations)],
      }),
    );

  it('run once and by name when replicas start together, and an older replica still starts', async () => {
    const { env } = await using(createStores('PostgreSQL'));
    await Promise.all(times(3, () => boot(env, fill, create)));
    expect(await marks(await boot(env, create))).toEqual(['once']);
  });

  it('leave nothing behind when one fails, and name it', async () => {
    const { env } = await using(createStores('PostgreSQL'));
    await expect(
      boot(env, create, fill, migration('3', 'nonsense')),
    ).rejects.toThrow('The migration "3" failed: syntax error');
    await expect(boot(env, create, migration('1', 'select'))).rejects.toThrow(
      'Two migrations are named "1"',
    );
    expect(await marks(await boot(env, create))).toEqual([]);
  });
});
