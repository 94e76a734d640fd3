import type pg from 'pg';
import { assertNotAbandoned } from '../scope/index.js';
import { rethrowOutage, TransactionError } from './database.errors.js';

/**
 * A query on a borrowed connection. One that leaves a transaction open is undone and refused, since
 * the connection's next users would write into a transaction that nobody commits.
 */
export async function queryAlone(
  pool: pg.Pool,
  config: pg.QueryConfig,
): Promise<pg.QueryResult> {
  const client = await pool.connect().catch(rethrowOutage);
  let isIdle = false;
  try {
    assertNotAbandoned(); // the wait for a connection may have outlasted the task's lock
    const result = await client.query(config).catch(rethrowOutage);
    isIdle = client.getTransactionStatus() === 'I';
    if (isIdle) return result;
    throw new TransactionError(
      'A query left a transaction open, which was rolled back. Use UnitOfWork.transaction or Database.transaction.',
    );
  } finally {
    client.release(!isIdle);
  }
}
