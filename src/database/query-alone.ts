import type pg from 'pg';
import { assertNotAbandoned } from '../scope/index.js';
import { rethrowOutage, TransactionError } from './database.errors.js';

/**
 * Runs one query outside any transaction, on a connection from the pool. If the query leaves a
 * transaction open, this drops the connection and throws. Otherwise the connection's next users would
 * write into a transaction that nobody commits.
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
