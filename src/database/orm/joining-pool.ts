import type pg from 'pg';
import { assertNotAbandoned, detached } from '../../scope/index.js';
import { TransactionError } from '../database.errors.js';
import { queryAlone } from '../query-alone.js';
import { Transaction } from '../transaction.js';
import { inQueryForms } from './call-forms.js';
import { joiningClient } from './joining-client.js';
import { overlay } from './overlay.js';
import { watchAwaits } from './resume-with.js';
import { controlOf } from './statements.js';
import { isCursor } from './submittable.js';

type Connected = (
  error: unknown,
  client: pg.PoolClient | undefined,
  release: (error?: Error | boolean) => void,
) => void;

/** A view of `source` for libraries that take a `pg.Pool`. Its queries join the surrounding transaction. */
export function joiningPool(source: pg.Pool): pg.Pool {
  watchAwaits(() => source.ended);
  // When one request releases a connection, pg emits `acquire` for the next request from within that
  // call. A listener would then run as the wrong caller, so all listeners run with no caller.
  const emit = source.emit.bind(source);
  source.emit = (event, ...given) => detached(() => emit(event, ...given));

  const query = inQueryForms((config) =>
    Transaction.admit(() => queryOnce(source, config)),
  );

  return overlay(source, {
    query(statement: string | pg.QueryConfig, ...rest: unknown[]): unknown {
      if (!isCursor(statement)) return query(statement, ...rest);
      throw new TransactionError(
        'A cursor or a stream cannot run in pool.query(). Use a client from pool.connect().',
      );
    },

    connect(done?: Connected): Promise<pg.PoolClient> | void {
      const connecting = Transaction.admit(() => joiningClient(source));
      if (!done) return connecting;
      connecting.then(
        (client) => done(undefined, client, (error) => client.release(error)),
        (error: unknown) => done(error, undefined, () => {}),
      );
    },

    /** Does nothing, since tasks may still need the pool. The application closes it at shutdown. */
    async end(done?: () => void): Promise<void> {
      done?.();
    },

    /**
     * A library with its own copy of pg does not recognise this object as a pool. It passes it to
     * `new Pool()` as options, which reads `Client` and would otherwise connect to another database.
     */
    Client: function (): never {
      throw new Error(
        'Database.pool was given to a library that has its own copy of pg. Run "npm dedupe".',
      );
    },
  });
}

async function queryOnce(
  source: pg.Pool,
  config: pg.QueryConfig,
): Promise<pg.QueryResult> {
  assertNotAbandoned();
  const transaction = Transaction.current();
  const { kind, modes } = controlOf(config);
  const isScript = modes.includes(';');
  if (kind === 'begin' && (transaction || !isScript)) {
    throw new TransactionError(
      'A transaction cannot begin in pool.query(). Use a client from pool.connect().',
    );
  }
  return transaction?.query(config) ?? queryAlone(source, config);
}
