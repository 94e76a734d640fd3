import type pg from 'pg';
import { rethrowOutage, TransactionError } from './database.errors.js';

const MAY_BEGIN = /\b(begin|start\s+transaction)\b/i;

/**
 * A query on a borrowed connection. One that leaves a transaction open is undone and refused, since
 * the connection's next users would write into a transaction that nobody commits.
 */
export function queryAlone(
  pool: pg.Pool,
  config: pg.QueryConfig,
): Promise<pg.QueryResult> {
  return (
    MAY_BEGIN.test(config.text) ? checked(pool, config) : pool.query(config)
  ).catch(rethrowOutage);
}

async function checked(
  pool: pg.Pool,
  config: pg.QueryConfig,
): Promise<pg.QueryResult> {
  const client = await pool.connect();
  let isIdle = false;
  try {
    const result = await client.query(config);
    isIdle = client.getTransactionStatus() === 'I';
    if (isIdle) return result;
    throw new TransactionError(
      'A query left a transaction open, which was rolled back. Use UnitOfWork.transaction or Database.transaction.',
    );
  } finally {
    client.release(!isIdle);
  }
}
