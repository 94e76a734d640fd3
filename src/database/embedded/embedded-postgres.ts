import { resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import pg from 'pg';
import { messageOf, StartupError } from '../../common/index.js';
import { Cluster } from './cluster.js';

/** The advisory lock that every user of the server holds in shared mode. */
const LEASE = "hashtext('embedded-postgres lease')";
const START_TIMEOUT_MS = 20_000;

/**
 * A lease on the PostgreSQL server of a data folder. The first lease starts the server and the last
 * one stops it. A lease is a connection, so a killed process cannot keep one, and the server that
 * it leaves behind is adopted by the next start.
 */
export class EmbeddedPostgres {
  private static readonly held = new Set<EmbeddedPostgres>();

  private constructor(
    /** Holds the generated password: keep it out of logs. */
    readonly url: string,
    private readonly cluster: Cluster,
    private readonly connection: pg.Client,
  ) {
    EmbeddedPostgres.held.add(this);
  }

  static async acquire(dataDir: string): Promise<EmbeddedPostgres> {
    const cluster = new Cluster(resolve(dataDir, 'postgres'));
    try {
      await cluster.create();
      const giveUpAt = Date.now() + START_TIMEOUT_MS;
      for (;;) {
        const url = await cluster.url();
        const connection = url && (await takeLease(url));
        if (connection) return new EmbeddedPostgres(url, cluster, connection);
        // Starting fails while another process starts or stops the server, so look again.
        await cluster.start().catch(async (error: unknown) => {
          if (error instanceof StartupError || Date.now() > giveUpAt)
            throw error;
          await delay(100);
        });
      }
    } catch (error) {
      if (error instanceof StartupError) throw error;
      const cause =
        (await cluster.lastFault()) ?? messageOf(error).replace(/\s+/g, ' ');
      throw new StartupError(
        `The embedded PostgreSQL in ${cluster.directory} (DATA_DIR) did not start: ${cause}`,
      );
    }
  }

  /** Releases this process's leases, where there is no application whose shutdown would do so. */
  static async releaseAll(): Promise<void> {
    for (const server of EmbeddedPostgres.held) await server.release();
  }

  /**
   * Runs a statement on the lease's connection, because opening another costs more than most statements.
   * @internal
   */
  query<Row extends object>(statement: string): Promise<pg.QueryResult<Row>> {
    return this.connection.query<Row>(statement);
  }

  async release(): Promise<void> {
    if (!EmbeddedPostgres.held.delete(this)) return;
    try {
      await this.connection.query(`select pg_advisory_unlock_shared(${LEASE})`);
      // The exclusive lock is granted only if no other lease is left. It also makes new leases wait
      // while the server stops.
      const { rows } = await this.connection.query<{ last: boolean }>(
        `select pg_try_advisory_lock(${LEASE}) as last`,
      );
      if (rows[0].last) await this.cluster.stop();
    } finally {
      await this.connection.end();
    }
  }
}

async function takeLease(url: string): Promise<pg.Client | undefined> {
  const connection = new pg.Client({
    connectionString: url,
    connectionTimeoutMillis: 5000,
  });
  connection.on('error', () => {}); // the server ends this connection when it stops
  try {
    await connection.connect();
    await connection.query(`select pg_advisory_lock_shared(${LEASE})`);
    return connection;
  } catch {
    await connection.end();
    return undefined;
  }
}
