import { NodePgDatabase } from 'drizzle-orm/node-postgres';
import { tablesAfter } from '../support/command-line.js';
import { describeOrm, type Orm } from '../support/orm.js';
import { drizzleProvider } from './drizzle.provider.js';
import { notes } from './schema.js';

const on = (
  db: Pick<NodePgDatabase, 'insert' | 'select' | 'transaction'>,
): Orm => ({
  add: (text) => db.insert(notes).values({ text }),
  texts: async () => (await db.select().from(notes)).map(({ text }) => text),
  transaction: (work, serializable) =>
    db.transaction(
      (tx) => work(on(tx).add, on(tx).transaction),
      serializable ? { isolationLevel: 'serializable' } : undefined,
    ),
});

describeOrm('Drizzle', { providers: [drizzleProvider] }, (app) =>
  on(app.get(NodePgDatabase)),
);

it('migrates the embedded server from drizzle-kit', async () => {
  const config = '--config=recipes/drizzle/drizzle.config.ts';
  expect(await tablesAfter('drizzle-kit', 'migrate', config)).toEqual([
    'notes',
  ]);
});
