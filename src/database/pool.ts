import { Logger } from '@nestjs/common';
import pg from 'pg';
import { messageOf } from '../common/index.js';
import { Connection } from './connection.js';
import { DatabaseUnavailableError, rethrowOutage } from './database.errors.js';

const logger = new Logger('Database');

type Connected = (
  error: Error | undefined,
  client: pg.PoolClient | undefined,
  release: (error?: Error | boolean) => void,
) => void;

/**
 * A pool that never hands out a retired connection, which is one whose server has turned read-only. It
 * closes that connection and takes another.
 */
class ReplacingPool extends pg.Pool {
  override connect(): Promise<pg.PoolClient>;
  override connect(done: Connected): void;
  override connect(done?: Connected): Promise<pg.PoolClient> | void {
    if (!done) {
      return new Promise((resolve, reject) =>
        this.connect((error, client) =>
          client ? resolve(client) : reject(error),
        ),
      );
    }
    super.connect((error, client, release) => {
      if (!(client instanceof Connection && client.retired))
        return done(error, client, release);
      release(true);
      this.connect(done);
    });
  }
}

/** A pool that survives the loss of its connections, and replaces them after a failover. */
export function createPool(config: pg.PoolConfig): pg.Pool {
  const pool = new ReplacingPool({
    // A start-up that fails halfway never closes the pool. Its idle connections must not keep the
    // process, such as a test run, alive.
    allowExitOnIdle: true,
    Client: Connection,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    ...config,
    // oxlint-disable-next-line typescript/no-misused-promises -- pg awaits it, though its types do not say so
    onConnect: async (client) => {
      // `isWritable` retires the connection if its server is read-only. Without this check, a
      // connection that only reads would stay on a demoted primary unnoticed.
      if (client instanceof Connection) await client.isWritable();
      return config.onConnect?.(client);
    },
  });
  pool.on('error', (error) =>
    logger.debug(`An idle connection was lost: ${messageOf(error)}`),
  );
  pool.on('release', (_error, client) => {
    if (client instanceof Connection) client.released();
  });
  return pool;
}

/** Throws the 503 unless the pool's server answers and takes writes. */
export async function assertWritable(pool: pg.Pool): Promise<void> {
  const client = await pool.connect().catch(rethrowOutage);
  let writable = false;
  try {
    writable =
      client instanceof Connection &&
      (await client.isWritable().catch(rethrowOutage));
  } finally {
    client.release(!writable);
  }
  if (!writable)
    throw new DatabaseUnavailableError(new Error('The database is read-only'));
}
