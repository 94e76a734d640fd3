import {
  IsolationLevel,
  MikroORM,
  type EntityManager,
} from '@mikro-orm/postgresql';
import { Once, script } from '../../test/fixtures/scripted.module.js';
import { inTransaction } from '../../test/tasks/task-app.js';
import { describeOrm, notesTable, type Orm } from '../support/orm.js';
import { mikroOrmProvider } from './mikro-orm.provider.js';
import { Note } from './note.entity.js';

const on = (manager: () => EntityManager): Orm => ({
  add(text) {
    const em = manager();
    em.create(Note, { text });
    return em.flush();
  },
  texts: async () => (await manager().findAll(Note)).map(({ text }) => text),
  transaction: (work, serializable) =>
    manager().transactional(
      (em) => work(on(() => em).add, on(() => em).transaction),
      serializable ? { isolationLevel: IsolationLevel.SERIALIZABLE } : {},
    ),
});

describeOrm(
  'MikroORM',
  {
    imports: [notesTable],
    providers: [mikroOrmProvider],
    plainSavepoints: true,
    isolationRefusal: 'Transaction query already complete',
  },
  (app) => on(() => app.get(MikroORM).em.fork()),
  (t) => {
    it('gets dates as text, as on its own connections', async () => {
      const { em } = t.app.get(MikroORM);
      expect(
        await em.fork().execute(`select date '2027-01-02' as day`),
      ).toEqual([{ day: '2027-01-02' }]);
    });

    it('keeps the task of an afterTransactionCommit subscriber', async () => {
      const em = t.app.get(MikroORM).em.fork({ freshEventManager: true });
      let task: Promise<{ id: string }> | undefined;
      em.getEventManager().registerSubscriber({
        afterTransactionCommit() {
          task = t.app.queue.enqueue(Once, script());
        },
      });
      await inTransaction(t.app, async () => on(() => em).add('hooked'));
      const { id = '' } = (await task) ?? {};
      expect((await t.app.queue.waitFor(id)).state).toBe('succeeded');
    });
  },
);
