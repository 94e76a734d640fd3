import { setImmediate } from 'node:timers/promises';
import type pg from 'pg';
import { assertNotAbandoned } from '../../scope/index.js';
import { rethrowOutage, TransactionError } from '../database.errors.js';
import { Transaction } from '../transaction.js';
import { inQueryForms } from './call-forms.js';
import { JoinedSession } from './joined-session.js';
import { overlay } from './overlay.js';
import { OwnSession } from './own-session.js';
import { controlOf, type Control } from './statements.js';

/** What `Database.pool.connect()` gives. Inside a transaction it takes no connection of its own. */
export async function joiningClient(source: pg.Pool): Promise<pg.PoolClient> {
  assertNotAbandoned();
  const surrounding = Transaction.current();
  surrounding?.assertOpen();
  // Any number of clients share a transaction's connection, and each may listen to it.
  surrounding?.client.setMaxListeners(0);
  const home =
    surrounding ?? new OwnSession(await source.connect().catch(rethrowOutage));
  const connection = home instanceof OwnSession ? home.connection : home.client;
  const joined = new JoinedSession();
  let last: Promise<unknown> = Promise.resolve();
  let released = false;

  /** A transaction that the client began comes first, then the one around the call. */
  function destination(): Transaction | OwnSession {
    if (home instanceof OwnSession && home.transaction) return home;
    return (
      joined.savepoint ??
      Transaction.current() ??
      (home instanceof OwnSession ? home : home.heir)
    );
  }

  async function send(
    config: pg.QueryConfig,
    control: Control,
  ): Promise<pg.QueryResult> {
    if (control.kind !== 'rollback') assertNotAbandoned();
    const target = destination();
    return target instanceof OwnSession
      ? target.query(config, control)
      : joined.query(target, config, control);
  }

  const query = inQueryForms(async (config) => {
    if (released) throw new Error('This client was used after its release.');
    const control = controlOf(config);
    const result = last.then(() => send(config, control));
    last = result.catch(() => {});
    // A statement that waited must not go on in the tick that moves code into or out of a transaction.
    if (control.kind) last = last.then(() => setImmediate());
    return result;
  });

  function release(error?: unknown): void {
    if (released) throw new Error('This client has already been released.');
    released = true;
    const finish = (): void => {
      joined.release();
      if (home instanceof OwnSession) home.release(Boolean(error));
    };
    // Dropping the connection is also the way to stop a statement that hangs.
    if (error && destination() === home && !surrounding) finish();
    else void last.then(finish);
  }

  return overlay(connection, {
    query(statement: string | pg.QueryConfig, ...rest: unknown[]): unknown {
      if (!Object(statement).submit) return query(statement, ...rest);
      if (!released && destination() instanceof OwnSession)
        return Object(connection).query(statement, ...rest);
      throw new TransactionError(
        'A cursor or a stream needs a connection to itself. Open it outside transaction().',
      );
    },
    release,
    async end(done?: () => void): Promise<void> {
      if (!released) release(true);
      done?.();
    },
  });
}
