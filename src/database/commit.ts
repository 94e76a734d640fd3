import pg from 'pg';
import { codeOf } from '../common/index.js';
import type { Lease } from '../scope/index.js';

/** The error code that the check below raises. PostgreSQL itself does not use it. */
const LEASE_LOST = 'TL001';
const IN_FAILED_TRANSACTION = '25P02';

/**
 * Commits through `send`, and resolves with whether the transaction was committed. PostgreSQL answers
 * the commit of a failed transaction with a rollback, not with an error.
 *
 * Inside a task, `lease` is the worker's lock on that task, and its proof is a query that checks the
 * lock. The proof and the commit go to the server as one message, so no freeze or slow link can come
 * between them. A worker whose task has gone to another worker therefore commits nothing.
 *
 * After an error or a `false`, the caller must roll back.
 */
export async function commit(
  send: (text: string) => Promise<pg.QueryResult>,
  lease?: Lease,
): Promise<boolean> {
  const proof = lease?.proof();
  if (!lease || !proof) return (await send('commit')).command === 'COMMIT';
  try {
    await send(`do ${pg.escapeLiteral(raiseUnless(proof))}; commit`);
    return true;
  } catch (error) {
    if (codeOf(error) === IN_FAILED_TRANSACTION) return false;
    throw codeOf(error) === LEASE_LOST ? lease.lose() : error;
  }
}

/**
 * A PL/pgSQL block that raises `LEASE_LOST` unless the `proof` query finds a row. It skips the proof if
 * the transaction has written nothing: there is nothing to protect, and a read-only transaction could
 * not lock the row. It runs the proof under the login's role, because a role chosen by `set local role`
 * may lack access to the queue's tables.
 */
function raiseUnless(proof: string): string {
  return `
    declare
      own_role text := current_setting('role');
    begin
      if pg_current_xact_id_if_assigned() is null then return; end if;
      set local role to default;
      if not exists (${proof}) then
        raise 'the task has gone to another worker' using errcode = '${LEASE_LOST}';
      end if;
      perform set_config('role', own_role, true);
    end`;
}
