import { sql } from 'kysely';
import pg from 'pg';
import { TaskSchedules } from '../../../src/background-task/index.js';
import {
  Database,
  DatabaseUnavailableError,
  TransactionError,
} from '../../../src/database/index.js';
import { eventually } from '../../../src/testing/index.js';
import { Once, script } from '../../fixtures/scripted.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { gate, times } from '../../support/gate.js';
import { execute } from '../../support/sql.js';
import { as, inTransaction, marks, useTaskApp } from '../../tasks/task-app.js';
import { mark, no, orm } from './plain-orm.js';

const FIX = 'Wrap both in UnitOfWork.transaction';

describe('Database.pool', () => {
  const t = useTaskApp('PostgreSQL', {
    env: { DATABASE_POOL_SIZE: '2', DATABASE_QUERY_TIMEOUT_MS: '1000' },
  });
  let pool: pg.Pool;
  beforeAll(() => void ({ pool } = t.app.get(Database)));
  afterEach(() =>
    eventually(() => expect(pool.idleCount).toBe(pool.totalCount)),
  );

  it('is a pg.Pool with its events, which end() leaves open', async () => {
    expect(pool).toBeInstanceOf(pg.Pool);
    await eventually(() => expect(pool.idleCount).toBe(pool.totalCount)); // the first heartbeat
    const events: string[] = [];
    pool.once('acquire', () => events.push('acquire'));
    await pool.end();
    await new Promise<void>((done) => pool.end(done));
    const client = await pool.connect();
    expect(client).toBeInstanceOf(pg.Client);
    client.once('notice', ({ message }) => events.push(`${message}`));
    await client.query(`do $$ begin raise notice 'notice'; end $$`);
    // Only now, since the application's own queries release connections too.
    pool.once('release', () => events.push('release'));
    client.release();
    await eventually(() =>
      expect(events).toEqual(['acquire', 'notice', 'release']),
    );
    expect(() => client.release()).toThrow('already been released');
    await expect(client.query('select 1')).rejects.toThrow('after its release');
  });

  it('is loud when it is taken for the options of another pool', async () => {
    const other = new pg.Pool(Object(pool));
    await expect(async () => other.connect()).rejects.toThrow('npm dedupe');
  });

  it('joins a transaction in every form of a query', async () => {
    const text = 'insert into marks values ($1) returning text';
    const work = inTransaction(t.app, async () => {
      const { rows } = await pool.query({
        name: 'mark',
        text,
        values: ['form 1'],
        rowMode: 'array',
        types: { getTypeParser: () => (value: string) => value.toUpperCase() },
      });
      expect(rows).toEqual([['FORM 1']]);
      await new Promise((done) =>
        pool.query(text, ['form 2'], () =>
          pool.connect((_, client, release) =>
            client!.query({ text, values: ['form 3'] }, () => done(release())),
          ),
        ),
      );
      expect(await marks(t.app, 'form')).toHaveLength(3);
      await no();
    });
    await expect(work).rejects.toThrow(/^no$/);
    expect(await marks(t.app, 'form')).toEqual([]);
  });

  it('joins with a query that starts only when it is awaited, or a client taken earlier', async () => {
    const client = await pool.connect();
    const id = 'select txid_current_if_assigned() as id';
    const database = t.app.get(Database);
    const lazy = {
      // oxlint-disable-next-line unicorn/no-thenable
      then: (done: (value: unknown) => void) =>
        done(
          mark(client, 'lazy').then(async () => (await pool.query(id)).rows),
        ),
    };
    expect(await database.transaction(() => Object(lazy))).toEqual([
      { id: expect.any(String) },
    ]);
    client.release();
  });

  it('undoes only what was inside a savepoint, among many at once', async () => {
    await inTransaction(t.app, (db) =>
      Promise.allSettled(
        times(12, async (n) => {
          if (n % 3 === 0) return mark(pool, `many kept ${n}`);
          const fate = n % 3 === 1 ? 'kept' : 'lost';
          await orm(pool, async (client) => {
            await mark(client, `many ${fate} ${n}`);
            await orm(pool, (inner) => mark(inner, `many ${fate} inner`));
            await orm(pool, (inner) => mark(inner, 'many lost').then(no)).catch(
              () => {},
            );
            await db
              .insertInto('marks')
              .values({ text: `many ${fate} Kysely` })
              .execute();
            if (fate === 'lost') await client.query('select 1 / 0');
          });
        }),
      ),
    );
    expect(await marks(t.app, 'many kept')).toHaveLength(16);
    expect(await marks(t.app, 'many lost')).toEqual([]);
  });

  it('follows statements written by hand, also when they are not awaited one by one', async () => {
    await inTransaction(t.app, async () => {
      const client = await pool.connect();
      await client.query('/* why */ start transaction;');
      await mark(pool, 'hand lost');
      await client.query('abort');
      await Promise.all([
        client.query('begin'),
        mark(client, 'hand kept'),
        client.query('end -- why'),
      ]);
      await mark(pool, 'hand kept');
      client.release();
    });
    expect(await marks(t.app, 'hand')).toEqual(['hand kept', 'hand kept']);
  });

  it.each(['sp', 'mine'])(
    "gives a client's savepoints named %s1 their meaning in SQL",
    async (name) => {
      const steps = `savepoint #1, lost, savepoint #2, lost, rollback to #1, lost, savepoint #3, lost,
      rollback to savepoint #1, kept, savepoint #4, kept, release #1, savepoint #1, lost, savepoint #1,
      release #1, rollback to #1, savepoint #5, kept`;
      await inTransaction(t.app, () =>
        orm(pool, async (client) => {
          for (const step of steps.replaceAll('#', name).split(/,\s+/))
            await (step.includes(' ')
              ? client.query(step)
              : mark(step === 'kept' ? client : pool, `${name} ${step}`));
        }),
      );
      expect(await marks(t.app, name)).toEqual(times(3, () => `${name} kept`));
    },
  );

  it('takes the code after a nested start and a `set` for the inside', async () => {
    await inTransaction(t.app, () =>
      orm(pool, async (client) => {
        await (async () => {
          await client.query('savepoint typeorm_1');
          await client.query(`select set_config('app.tenant', 'a', true)`);
        })();
        await mark(pool, 'set lost');
        await client.query('rollback to savepoint typeorm_1');
      }),
    );
    expect(await marks(t.app, 'set')).toEqual([]);
  });

  it('does not pass a savepoint for committed when a failure in it was swallowed', async () => {
    await inTransaction(t.app, async () => {
      for (const fail of [
        () => pool.query('select 1 / 0'),
        () => t.app.get(Database).transaction(no),
      ]) {
        const work = orm(pool, async (client) => {
          await mark(client, 'swallowed lost');
          await fail().catch(() => {});
        });
        await expect(work).rejects.toThrow(TransactionError);
      }
      await mark(pool, 'swallowed kept');
    });
    expect(await marks(t.app, 'swallowed')).toEqual(['swallowed kept']);
  });

  it.each([
    [['begin isolation level serializable, read write']],
    [['BEGIN', 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE']],
  ])('honours %j only inside a transaction of that level', async (opening) => {
    const level = async () => {
      const show = () => pool.query('show transaction_isolation');
      return (await orm(pool, show, ...opening)).rows[0].transaction_isolation;
    };
    await inTransaction(t.app, async (db) => {
      await expect(level()).rejects.toThrow(
        'isolation level serializable was asked for inside a transaction at read committed',
      );
      await sql`set transaction isolation level serializable`.execute(db);
      expect(await level()).toBe('serializable');
    });
  });

  it('keeps a savepoint read only, and nothing after it', async () => {
    await inTransaction(t.app, async () => {
      await expect(
        orm(pool, (client) => mark(client, 'only'), 'begin read only'),
      ).rejects.toThrow('read-only');
      await orm(pool, async () => {}, 'begin read only');
      await mark(pool, 'only after');
    });
    expect(await marks(t.app, 'only')).toEqual(['only after']);
  });

  it('rolls back what a released client left open', async () => {
    const leave = async () => {
      const client = await pool.connect();
      await client.query('begin');
      await mark(client, 'left');
      client.release();
    };
    await leave();
    await inTransaction(t.app, leave);
    await pool.query('commit');
    expect(await marks(t.app, 'left')).toEqual([]);
  });

  it.each<[string, (client: pg.PoolClient) => Promise<unknown>]>([
    ['tried to end it', (client) => client.query('commit')],
    ['tried to end it', (client) => client.query('rollback')],
    ['tried to end it', () => pool.query('/* tag */ -- done\n commit')],
    ['by itself', (client) => client.query('begin; select 1; commit')],
    ['pool.connect()', () => pool.query('begin')],
    ['A cursor', async (client) => client.query(new pg.Query('select 1'))],
    [
      'overlapped',
      (outer) =>
        outer
          .query('begin')
          .then(() => orm(pool, () => mark(outer, 'refused').then(no)))
          .catch(() => outer.query('commit')),
    ],
    [
      'while other work waited',
      async () => {
        const [began, written] = [gate(), gate()];
        await Promise.all([
          orm(pool, (client) =>
            client.query('select 1').then(() => (began.open(), written.opened)),
          ),
          began.opened.then(() => mark(pool, 'refused')).finally(written.open),
        ]);
      },
    ],
  ])('refuses by name, and commits nothing: %s', async (message, misuse) => {
    const work = inTransaction(t.app, async () => {
      const client = await pool.connect();
      await mark(client, 'refused');
      await misuse(client).finally(() => client.release());
    });
    await expect(work).rejects.toThrow(message);
    expect(await marks(t.app, 'refused')).toEqual([]);
  });

  it("leaves an ORM's outermost transaction apart from other queries", async () => {
    const work = orm(pool, async (client) => {
      await mark(client, 'apart lost');
      await mark(pool, 'apart kept');
      await no();
    });
    await expect(work).rejects.toThrow(/^no$/);
    expect(await marks(t.app, 'apart')).toEqual(['apart kept']);
  });

  it('cancels a statement that gets no answer, and answers 503', async () => {
    const hang = () => orm(pool, (c) => c.query('select pg_sleep(30)'));
    await expect(hang()).rejects.toThrow(DatabaseUnavailableError);
    await expect(inTransaction(t.app, hang)).rejects.toThrow(
      DatabaseUnavailableError,
    );
    const sleepers = `select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'`;
    await eventually(async () =>
      expect(await execute(t.stores.env.DATABASE_URL, sleepers)).toEqual([]),
    );
  });
});

describeOnBackends('An enqueue beside an ORM', (backend) => {
  const t = useTaskApp(backend);
  let pool: pg.Pool;
  beforeAll(() => void ({ pool } = t.app.get(Database)));
  const enqueue = () => t.app.queue.enqueue(Once, script());
  const ran = async (task: { id: string }) =>
    (await t.app.queue.waitFor(task.id)).state === 'succeeded';

  it('is undone with the savepoint that it is inside, and with no other', async () => {
    let lost = '';
    const [, inside, beside] = await inTransaction(t.app, () =>
      Promise.all([
        orm(pool, async () => {
          ({ id: lost } = await enqueue());
          await no();
        }).catch(() => {}),
        orm(pool, enqueue),
        pool.query('select 1').then(enqueue),
      ]),
    );
    expect([await ran(inside), await ran(beside)]).toEqual([true, true]);
    expect(await t.app.queue.get(lost)).toBeUndefined();
  });

  it("is refused inside the ORM's outermost transaction, as are its like", async () => {
    const schedules = t.app.get(TaskSchedules);
    const later = await t.app.queue.enqueue(Once, script(), { delayMs: 1e6 });
    for (const action of [
      enqueue,
      () => t.app.get(Database).transaction(enqueue),
      () => t.app.queue.runNow(later),
      () => schedules.upsert('a', Once, { everyMs: 1e6, payload: script() }),
      () => schedules.remove('a'),
    ]) {
      const work = () => orm<unknown>(pool, action);
      await expect(work()).rejects.toThrow(FIX);
      await expect(as(t.app, {}, work)).rejects.toThrow(FIX);
    }
  });

  it('is not affected in other requests, outside any, beside it or after it', async () => {
    const [began, finish] = [gate(), gate()];
    const held = orm(pool, async (client) => {
      await client.query('select 1');
      began.open();
      await finish.opened;
    });
    await began.opened;
    const tasks = [await enqueue(), await as(t.app, {}, enqueue)];
    finish.open();
    await held;
    await as(t.app, {}, async () => {
      const clients = [await pool.connect(), await pool.connect()];
      for (const end of ['commit', 'rollback']) {
        for (const client of clients) await client.query('begin');
        for (const client of clients) await client.query(end);
        tasks.push(await enqueue());
      }
      for (const client of clients) client.release();
      const open = gate();
      await Promise.all([
        orm(pool, (c) => c.query('select 1').then(() => open.open())),
        open.opened.then(async () => tasks.push(await enqueue())),
      ]);
    });
    expect(await Promise.all(tasks.map(ran))).toEqual(times(5, () => true));
  });

  it('is refused to code that outlives a rollback', async () => {
    const late = async () => {
      const rolledBack = gate();
      let straggler!: Promise<unknown>;
      await orm(pool, () => {
        straggler = rolledBack.opened.then(enqueue);
        return no();
      }).catch(() => pool.query('select 1'));
      rolledBack.open();
      await straggler;
    };
    await expect(late()).rejects.toThrow(FIX);
    await expect(inTransaction(t.app, late)).rejects.toThrow('has ended');
  });

  it('is refused when the ORM did other work between its begin and the call', async () => {
    const work = as(t.app, {}, async () => {
      const client = await pool.connect();
      await client
        .query('begin')
        .then(() => new Promise((done) => setImmediate(done)));
      await enqueue().finally(() => client.release());
    });
    await expect(work).rejects.toThrow(FIX);
  });
});
