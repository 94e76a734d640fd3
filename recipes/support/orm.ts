import type { ModuleMetadata } from '@nestjs/common';
import { sql } from 'kysely';
import { setImmediate } from 'node:timers/promises';
import { inspect } from 'node:util';
import { TaskOperations } from '../../src/background-task/index.js';
import { Database, DatabaseModule } from '../../src/database/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { Once, script } from '../../test/fixtures/scripted.module.js';
import { describeOnBackends } from '../../test/support/backends.js';
import { gate, times } from '../../test/support/gate.js';
import { as, inTransaction, useTaskApp } from '../../test/tasks/task-app.js';

export type Add = (text: string) => PromiseLike<unknown>;

/** One ORM's way to do each thing. */
export interface Orm {
  add: Add;
  texts(): Promise<string[]>;
  transaction<T>(
    this: void,
    work: (add: Add, nest: Orm['transaction']) => Promise<T>,
    serializable?: boolean,
  ): Promise<T>;
}

export const no = () => Promise.reject(new Error('no'));

/** For an ORM whose recipe has no migrations of its own. */
export const notesTable = DatabaseModule.forFeature([
  {
    name: '20270101000000-create-notes',
    up: (db) =>
      sql`create table notes (id serial primary key, text text not null)`.execute(
        db,
      ),
  },
]);

interface OrmSetup extends ModuleMetadata {
  /** The pool does not know this ORM's nested transactions, and passes their savepoints on as plain SQL. */
  plainSavepoints?: boolean;
  /** What the ORM reports when the pool has refused its isolation level, if not the pool's reason. */
  isolationRefusal?: string;
}

/** What must hold for every ORM on `Database.pool`, on both backends. */
export function describeOrm(
  name: string,
  {
    plainSavepoints,
    isolationRefusal = 'isolation level serializable was asked for',
    ...metadata
  }: OrmSetup,
  ormOf: (app: TestApp) => Orm,
  more?: (t: { app: TestApp }) => void,
) {
  describeOnBackends(name, (backend) => {
    const t = useTaskApp(backend, metadata);
    let orm: Orm;
    const ids = new Map<string, string>();
    beforeAll(() => void (orm = ormOf(t.app)));

    /** A task, which looks for its row, and then that row. */
    async function write(text: string, add = orm.add) {
      const look = script(async () => (await orm.texts()).includes(text));
      ids.set(text, (await t.app.queue.enqueue(Once, look)).id);
      await add(text);
    }

    async function expectOnly(prefix: string, kept: string[]) {
      const mine = (text: string) => text.startsWith(prefix);
      expect((await orm.texts()).filter(mine).sort()).toEqual(kept.sort());
      for (const [text, id] of [...ids].filter(([text]) => mine(text))) {
        if (kept.includes(text))
          expect((await t.app.queue.waitFor(id)).result).toBe(true);
        else expect(await t.app.queue.get(id)).toBeUndefined();
      }
    }

    it('commits and rolls back rows with their tasks, in concurrent requests', async () => {
      const outcomes = await Promise.allSettled(
        times(16, (n) =>
          inTransaction(t.app, async () => {
            await write(`a ${n}`);
            await orm.transaction((add) => write(`a ${n} own`, add));
            if (n % 2) await no();
          }),
        ),
      );
      expect(outcomes.map((each) => Object(each).reason?.message)).toEqual(
        times(16, (n) => (n % 2 ? 'no' : undefined)),
      );
      await expectOnly(
        'a',
        times(8, (n) => [`a ${n * 2}`, `a ${n * 2} own`]).flat(),
      );
    });

    it('makes savepoints of its transactions, side by side and nested', async () => {
      await inTransaction(t.app, () =>
        Promise.allSettled([
          orm.transaction((add) => write('c lost', add).then(no)),
          orm.transaction(async (add, nest) => {
            await setImmediate();
            await write('c kept', add);
            await nest((add) => write('c nested', add).then(no)).catch(String);
            await orm.transaction(() => write('c deep').then(no)).catch(String);
            await write('c unbound');
          }),
          write('c beside'),
        ]),
      );
      await expectOnly('c', ['c kept', 'c unbound', 'c beside']);
    });

    if (!plainSavepoints) {
      it('keeps what runs beside a nested transaction out of its rollback, and its stragglers in', async () => {
        const [began, late] = [gate(), gate()];
        let straggler: Promise<unknown> | undefined;
        await inTransaction(t.app, () =>
          orm.transaction(async (add, nest) => {
            await add('g beside');
            await Promise.all([
              began.opened.then(() => write('g beside', async () => {})),
              nest(async (add) => {
                await write('g lost', add);
                began.open();
                straggler = late.opened.then(() => write('g late', add));
                await no();
              }).catch(String),
            ]);
            await setImmediate();
            late.open();
            await expect(straggler).rejects.toThrow('has ended');
            await nest(async (add, nest) => {
              await nest((add) => write('g deep', add).then(no)).catch(String);
              await write('g kept', add);
            });
          }),
        );
        await expectOnly('g', ['g beside', 'g kept']);
      });

      it('forgets a checkpoint with the nested transaction that made it', async () => {
        const { checkpoint } = await t.app.tasks.run(
          Once,
          script(({ task, unitOfWork }) =>
            unitOfWork.transaction(() =>
              orm.transaction(async (_, nest) => {
                await nest(() => task.checkpoint('kept'));
                await nest(() => task.checkpoint('lost').then(no)).catch(
                  String,
                );
              }),
            ),
          ),
        );
        expect(checkpoint).toBe('kept');
      });

      it('loses no row from beside a nested rollback in silence', async () => {
        const work = () =>
          orm.transaction((add, nest) =>
            Promise.allSettled([
              nest(async (add) => add('h lost').then(no)),
              // In the next tick, so that it is sent while the nested one begins.
              setImmediate().then(() =>
                add('h').then(() => write('h', async () => {})),
              ),
            ]),
          );
        const outcome = await inTransaction(t.app, work).catch(inspect);
        // Or the row came first, and is kept with its task.
        if (typeof outcome === 'string')
          expect(outcome).toContain('overlapped');
        await expectOnly('h', typeof outcome === 'string' ? [] : ['h']);
      });

      it('keeps nothing of a branch that goes on after its transaction has failed', async () => {
        let branch: Promise<unknown> | undefined;
        const fail = (add: Add) => {
          branch = Promise.resolve(add('i 1')).then(async () => {
            await add('i 2');
            await write('i 3', add);
          });
          return Promise.all([branch, no()]);
        };
        await inTransaction(t.app, async () => {
          await orm.transaction(async (_, nest) => {
            await nest(fail).catch(String);
            await branch?.catch(String);
          });
          await orm.transaction(fail).catch(String);
          await branch?.catch(String);
        });
        await expectOnly('i', []);
      });
    }

    it('refuses an isolation level that the transaction does not have', async () => {
      const strict = () => orm.transaction((add) => write('d', add), true);
      const error = await inTransaction(t.app, strict).catch(inspect);
      expect(error).toContain(isolationRefusal);
      await inTransaction(t.app, async () => {
        const { pool } = t.app.get(Database);
        await pool.query('set transaction isolation level serializable');
        await strict();
      });
      await expectOnly('d', ['d']);
    });

    it.each([false, true])(
      'refuses an enqueue in its outermost transaction (serializable: %s)',
      async (serializable) => {
        const work = () =>
          orm.transaction((add) => write('e', add), serializable);
        await expect(work()).rejects.toThrow('UnitOfWork.transaction');
        await expect(as(t.app, {}, work)).rejects.toThrow(
          'UnitOfWork.transaction',
        );
        await expectOnly('e', []);
      },
    );

    it('leaves other requests alone, and what follows its transaction', async () => {
      const [began, finish] = [gate(), gate()];
      const held = as(t.app, {}, async () => {
        await orm
          .transaction(() => (began.open(), finish.opened.then(no)))
          .catch(String);
        await inTransaction(t.app, () => write('f after'));
        return t.app.queue.enqueue(Once, script());
      });
      await began.opened;
      await inTransaction(t.app, () => write('f other'));
      finish.open();
      expect((await t.app.queue.waitFor(await held)).state).toBe('succeeded');
      await expectOnly('f', ['f after', 'f other']);
    });

    it("gives failed queries one cause, which has the server's reason", async () => {
      const failing = (text: string) => script(() => orm.add(`${text} \0`));
      const tasks = await t.app.queue.enqueueMany(Once, [
        failing('order 17'),
        failing('order 4711'),
      ]);
      for (const task of tasks) await t.app.queue.waitFor(task);
      const groups = await t.app.get(TaskOperations).failures();
      expect(groups).toMatchObject([
        { count: 2, cause: expect.stringContaining('invalid') },
      ]);
    });

    more?.(t);
  });
}
