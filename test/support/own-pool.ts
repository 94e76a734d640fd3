import pg from 'pg';
import { Database } from '../../src/database/index.js';
import { ambient, ScopeRunner } from '../../src/scope/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { gate } from './gate.js';

let pool: pg.Pool;

/** Calls `done` from a callback of the application's own pool, and so as whoever opened its connection. */
export function viaPool(done: () => void) {
  pool.query('select 1', () => done());
}

export const afterPool = () => new Promise<void>(viaPool);

/** The caller of the running code, marked if the code is inside a transaction. */
export function whoAmI() {
  const { scope, transaction } = ambient();
  return `${scope?.caller.subject ?? 'nobody'}${transaction ? ' in a transaction' : ''}`;
}

/** Gives `viaPool` a new pool, whose connections the first requests will open. */
export function openPool(app: TestApp, max = 2) {
  const own = (pool = new pg.Pool({
    connectionString: app.get(Database).url,
    max,
    idleTimeoutMillis: 0,
  }));
  own.on('error', () => {});
  return { close: () => own.end() };
}

/** Gives `viaPool` a pool that an admin has opened, inside a transaction that stays open until `close`. */
export async function openStrangersPool(app: TestApp) {
  const own = openPool(app, 1);
  const [opened, closing] = [gate<string>(), gate()];
  const caller = {
    subject: 'stranger',
    roles: ['admin'],
    correlationId: 'stranger',
  };
  const held = app.get(ScopeRunner).run(
    Database,
    (database) =>
      database.transaction(async () => {
        viaPool(() => opened.open(whoAmI()));
        await closing.opened;
        return ambient().scope?.caller;
      }),
    { caller },
  );
  expect(await opened.opened).toBe('stranger in a transaction');
  return {
    async close() {
      closing.open();
      // Nothing may have signed another user in to the stranger's scope.
      expect(await held).toEqual(caller);
      await own.close();
    },
  };
}
