import type { Knex } from 'knex';
import { describeOrm, notesTable, type Orm } from '../support/orm.js';
import { KNEX, knexProvider } from './knex.provider.js';

const on = (db: Knex): Orm => ({
  add: (text) => db('notes').insert({ text }),
  texts: () => db('notes').pluck('text'),
  transaction: (work, serializable) =>
    db.transaction(
      (trx) => work(on(trx).add, on(trx).transaction),
      serializable ? { isolationLevel: 'serializable' } : undefined,
    ),
});

describeOrm(
  'Knex',
  { imports: [notesTable], providers: [knexProvider], plainSavepoints: true },
  (app) => on(app.get(KNEX)),
);
