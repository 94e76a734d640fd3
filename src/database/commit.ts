import pg from 'pg';
import { codeOf } from '../common/index.js';
import type { Lease } from '../scope/index.js';

/** The starter's own SQLSTATE. */
const LEASE_LOST = 'TL001';
const IN_FAILED_TRANSACTION = '25P02';

/**
 * Commits through `send`, and resolves with whether the transaction was committed. PostgreSQL answers
 * the commit of a failed transaction with a rollback, not with an error.
 *
 * With a lease, the proof and the commit go to the server as one message. So no freeze or slow link
 * can come between the two, and a worker whose task has gone to another commits nothing. After an
 * error or a `false`, the caller must roll back.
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
 * A transaction that has written nothing needs no proof, and a read-only one could not lock a row.
 * The proof runs under the login's role, since the role of a `set local role` may not read the queue.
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
