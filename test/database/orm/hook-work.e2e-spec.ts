import { setImmediate } from 'node:timers/promises';
import type pg from 'pg';
import { Database } from '../../../src/database/index.js';
import { eventually } from '../../../src/testing/index.js';
import { Once, script } from '../../fixtures/scripted.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { gate } from '../../support/gate.js';
import { openSession } from '../../support/sql.js';
import { inTransaction, marks, useTaskApp } from '../../tasks/task-app.js';
import { mark, no, orm } from './plain-orm.js';

type Hook = () => Promise<{ id: string }>;

describeOnBackends("An ORM's after-commit hook", (backend) => {
  const t = useTaskApp(backend);
  let pool: pg.Pool;
  const enqueue: Hook = () => t.app.queue.enqueue(Once, script());
  const stateOf = async (task?: ReturnType<Hook>) =>
    (await t.app.queue.waitFor((await task)?.id ?? '')).state;

  beforeAll(async () => {
    ({ pool } = t.app.get(Database));
    // The commit of a row in `gated` waits for lock 5, and then fails if the row says so.
    await pool.query(`
      create table gated (fails boolean);
      create function hold_commit() returns trigger language plpgsql as $$ begin
        perform pg_advisory_xact_lock(5);
        if new.fails then raise 'refused at commit'; end if;
        return null;
      end $$;
      create constraint trigger hold_commit after insert on gated initially deferred
        for each row execute function hold_commit()`);
  });

  /** Starts `hook` while the server is working on the commit. */
  async function duringCommit(hook: Hook, fails: boolean) {
    const other = await openSession(t.stores.env.DATABASE_URL);
    await other.query('select pg_advisory_lock(5)');
    const fire = gate();
    let task!: ReturnType<Hook>;
    const work = inTransaction(t.app, async () => {
      await orm(pool, (c) => c.query('insert into gated values ($1)', [fails]));
      task = fire.opened.then(hook);
    });
    const blocked = `select from pg_stat_activity
      where datname = current_database() and wait_event = 'advisory' and query = 'commit'`;
    await eventually(async () =>
      expect(await other.query(blocked)).toHaveLength(1),
    );
    fire.open();
    const ended = Promise.allSettled([work, task]);
    await setImmediate();
    await other.close();
    await ended;
    return { work, task };
  }

  describe.each<[string, Hook]>([
    ['enqueues', enqueue],
    ['reads, then enqueues', () => marks(t.app).then(enqueue)],
    [
      'reads from the pool, then enqueues',
      () => pool.query('select 1').then(enqueue),
    ],
    [
      'enqueues in a transaction',
      () => t.app.get(Database).transaction(enqueue),
    ],
    [
      'runs a transaction of the ORM, then enqueues',
      () => orm(pool, (c) => c.query('select 1')).then(enqueue),
    ],
  ])('that %s', (_, hook) => {
    it('keeps its task when it starts just before the commit', async () => {
      let task: ReturnType<Hook> | undefined;
      await inTransaction(t.app, async () => {
        await orm(pool, (client) => mark(client, 'before'));
        task = hook();
        await setImmediate();
      });
      expect(await stateOf(task)).toBe('succeeded');
    });

    it('keeps its task when it starts during the commit', async () => {
      const { task } = await duringCommit(hook, false);
      expect(await stateOf(task)).toBe('succeeded');
    });

    it('keeps its task when it starts after the commit', async () => {
      const fire = gate();
      let task: ReturnType<Hook> | undefined;
      await inTransaction(t.app, async () => {
        await orm(pool, (client) => mark(client, 'after'));
        task = fire.opened.then(hook);
      });
      fire.open();
      expect(await stateOf(task)).toBe('succeeded');
    });

    it('is refused when the commit fails', async () => {
      const { work, task } = await duringCommit(hook, true);
      await expect(work).rejects.toThrow('refused at commit');
      await expect(task).rejects.toThrow('did not commit');
    });
  });

  it("keeps its task when its ORM's transaction is inside another", async () => {
    let task: ReturnType<Hook> | undefined;
    await inTransaction(t.app, () =>
      orm(pool, async () => {
        await orm(pool, (client) => mark(client, 'inner'));
        task = setImmediate().then(enqueue);
      }),
    );
    expect(await stateOf(task)).toBe('succeeded');
  });

  it('stores no task when the surrounding transaction rolls back', async () => {
    const fire = gate();
    let early = '';
    let late: ReturnType<Hook> | undefined;
    const work = inTransaction(t.app, async () => {
      await orm(pool, (client) => mark(client, 'undone'));
      early = (await enqueue()).id;
      late = fire.opened.then(enqueue);
      await no();
    });
    await expect(work).rejects.toThrow(/^no$/);
    fire.open();
    await expect(late).rejects.toThrow('has ended');
    expect(await t.app.queue.get(early)).toBeUndefined();
  });
});
