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
import { isSubmittable, submit } from './submittable.js';

/**
 * The client that `Database.pool.connect()` gives. Inside one of our transactions it shares that
 * transaction's connection. Outside, it borrows a connection from `source`, as pg's client does.
 */
export async function joiningClient(source: pg.Pool): Promise<pg.PoolClient> {
  assertNotAbandoned();
  const surrounding = Transaction.current();
  surrounding?.assertOpen();
  // Any number of clients share a transaction's connection, and each may listen to it.
  surrounding?.client.setMaxListeners(0);
  /** Where a statement goes if it is sent outside any transaction: see `destination`. */
  const home =
    surrounding ?? new OwnSession(await source.connect().catch(rethrowOutage));
  const connection = home instanceof OwnSession ? home.connection : home.client;
  const joined = new JoinedSession();
  surrounding?.root.uncleanClients.add(joined);
  /** The transaction whose connection this client has used most recently. */
  let shared = surrounding?.root;
  /** pg runs a client's statements in order, so each one waits for this promise. */
  let last: Promise<unknown> = Promise.resolve();
  let released = false;

  /** A statement goes to the transaction that this client began, or else to the one around the call. */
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
    if (target instanceof OwnSession) return target.query(config, control);
    shared = target.root;
    return joined.query(target, config, control);
  }

  const query = inQueryForms(async (config) => {
    if (released) throw new Error('This client was used after its release.');
    const control = controlOf(config);
    const result = last.then(() => send(config, control));
    last = result.catch(() => {});
    // After a `begin` or a `commit`, `resumeWith` moves all code that runs in the same tick into or
    // out of the transaction. The next statement may have another sender, so it waits a tick longer.
    if (control.kind) last = last.then(() => setImmediate());
    return result;
  });

  function release(error?: unknown): void {
    if (released) throw new Error('This client has already been released.');
    released = true;
    // In pg, `release(error)` closes the connection. If a transaction shares the connection, it still
    // needs it, so mark the connection to be closed when that transaction ends.
    if (error) shared?.uncleanClients.add(joined);
    else surrounding?.root.uncleanClients.delete(joined);
    const finish = (): void => {
      joined.release();
      if (home instanceof OwnSession) home.release(Boolean(error));
    };
    // A release normally waits for the client's pending statements. But callers also use
    // `release(error)` to stop a statement that hangs, so that release must not wait.
    if (error && destination() === home && !surrounding) finish();
    else void last.then(finish);
  }

  return overlay(connection, {
    query(statement: string | pg.QueryConfig, ...rest: unknown[]): unknown {
      if (!isSubmittable(statement)) return query(statement, ...rest);
      if (released || !(destination() instanceof OwnSession)) {
        throw new TransactionError(
          'A cursor or a stream needs a connection to itself. Open it outside transaction().',
        );
      }
      assertNotAbandoned();
      last = last.then(() => submit(connection, statement, rest));
      return statement;
    },
    release,
    async end(done?: () => void): Promise<void> {
      if (!released) release(true);
      done?.();
    },
  });
}
