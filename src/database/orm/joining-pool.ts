import type pg from 'pg';
import { assertNotAbandoned } from '../../scope/index.js';
import { TransactionError } from '../database.errors.js';
import { queryAlone } from '../query-alone.js';
import { Transaction } from '../transaction.js';
import { inQueryForms } from './call-forms.js';
import { joiningClient } from './joining-client.js';
import { overlay } from './overlay.js';
import { watchAwaits } from './resume-with.js';
import { controlOf } from './statements.js';

type Connected = (
  error: unknown,
  client: pg.PoolClient | undefined,
  release: (error?: Error | boolean) => void,
) => void;

/** `source` for a library that takes a `pg.Pool`. Its queries join the surrounding transaction. */
export function joiningPool(source: pg.Pool): pg.Pool {
  watchAwaits(() => source.ended);
  return overlay(source, {
    query: inQueryForms(async (config) => {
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
    }),

    connect(done?: Connected): Promise<pg.PoolClient> | void {
      if (!done) return joiningClient(source);
      joiningClient(source).then(
        (client) => done(undefined, client, (error) => client.release(error)),
        (error: unknown) => done(error, undefined, () => {}),
      );
    },

    /** The application closes the pool, after its last task. */
    async end(done?: () => void): Promise<void> {
      done?.();
    },

    /** Read only by another copy of pg, which takes this pool for options and would connect elsewhere. */
    Client: function (): never {
      throw new Error(
        'Database.pool was given to a library that has its own copy of pg. Run "npm dedupe".',
      );
    },
  });
}
