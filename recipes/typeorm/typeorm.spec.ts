import { DataSource, type EntityManager } from 'typeorm';
import { tablesAfter } from '../support/command-line.js';
import { describeOrm, type Orm } from '../support/orm.js';
import { Note } from './note.entity.js';
import { OrmModule } from './typeorm.module.js';

const on = (manager: EntityManager): Orm => ({
  add: (text) => manager.save(Note, { text }),
  texts: async () => (await manager.find(Note)).map(({ text }) => text),
  transaction(work, serializable) {
    const run = (inner: EntityManager) =>
      work(on(inner).add, on(inner).transaction);
    return serializable
      ? manager.transaction('SERIALIZABLE', run)
      : manager.transaction(run);
  },
});

describeOrm('TypeORM', { imports: [OrmModule] }, (app) =>
  on(app.get(DataSource).manager),
);

it("migrates the embedded server from TypeORM's command line", async () => {
  const source = 'recipes/dist/recipes/typeorm/data-source.js';
  expect(await tablesAfter('typeorm', 'migration:run', '-d', source)).toContain(
    'notes',
  );
});
