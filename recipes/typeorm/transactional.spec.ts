import { DataSource } from 'typeorm';
import {
  addTransactionalDataSource,
  deleteDataSourceByName,
  initializeTransactionalContext,
  runInTransaction,
  runOnTransactionCommit,
  StorageDriver,
} from 'typeorm-transactional';
import { Once, script } from '../../test/fixtures/scripted.module.js';
import { describeOnBackends } from '../../test/support/backends.js';
import { gate, times } from '../../test/support/gate.js';
import { as, inTransaction, useTaskApp } from '../../test/tasks/task-app.js';
import { no } from '../support/orm.js';
import { Note } from './note.entity.js';
import { OrmModule } from './typeorm.module.js';

initializeTransactionalContext({
  storageDriver: StorageDriver.ASYNC_LOCAL_STORAGE,
});

describeOnBackends('A commit hook of typeorm-transactional', (backend) => {
  const t = useTaskApp(backend, { imports: [OrmModule] });
  let source: DataSource;
  beforeAll(() => {
    source = addTransactionalDataSource(t.app.get(DataSource));
  });
  afterAll(() => deleteDataSourceByName('default'));

  /** Saves a note, whose commit hook reads it back and enqueues a task that looks for it. */
  function noteWithHook(text: string) {
    const enqueued = gate<Promise<{ id: string }>>();
    const exists = () => source.manager.existsBy(Note, { text });
    const hook = () =>
      exists().then(() => t.app.queue.enqueue(Once, script(exists)));
    const save = () =>
      runInTransaction(async () => {
        await source.manager.save(Note, { text });
        runOnTransactionCommit(() => enqueued.open(hook()));
      });
    return { save, task: enqueued.opened };
  }

  it.each([
    ['by itself', (save: () => Promise<void>) => as(t.app, {}, save)],
    ['inside transaction()', (save) => inTransaction(t.app, save)],
  ])('has its task stored and run, %s', async (name, around) => {
    const found = times(20, async (n) => {
      const { save, task } = noteWithHook(`${name} ${n}`);
      await around(save);
      return (await t.app.queue.waitFor((await task).id)).result;
    });
    expect(await Promise.all(found)).toEqual(times(20, () => true));
  });

  it('fires before the real commit, and its task is undone with the rows', async () => {
    const { save, task } = noteWithHook('undone');
    const work = inTransaction(t.app, () =>
      save()
        .then(() => task)
        .then(no),
    );
    await expect(work).rejects.toThrow(/^no$/);
    expect(await t.app.queue.get((await task).id)).toBeUndefined();
    expect(await source.manager.existsBy(Note, { text: 'undone' })).toBe(false);
  });
});
