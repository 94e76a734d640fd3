import {
  ConnectionClosedError,
  DEFAULT_SCHEMA,
  runMigrations,
  type ConnectionOptions,
  type PgPool,
} from 'bullmq';
import type pg from 'pg';
import { messageOf, StartupError } from '../../common/index.js';
import { createPool, isOutage, Transaction } from '../../database/index.js';
import { ANSWER_TIMEOUT_MS, QueueBackend } from './queue-backend.js';

/** A deadlock, and a plan that a newer replica's migration has outdated. */
const PASSING_CODES = ['40P01', '0A000'];

/** BullMQ's tables in the application's database, under the schema `bullmq`. */
export class PostgresBackend extends QueueBackend {
  readonly connection = this.asConnection((text, values) =>
    this.query(text, values),
  );
  readonly patientConnection = this.connection;
  readonly transactionConnection = this.asConnection((text, values) =>
    this.queryInTransaction(text, values),
  );

  private readonly queries: pg.Pool;
  /** Each worker and event subscription keeps one of these for LISTEN, so they are a pool apart. */
  private readonly listeners: pg.Pool;
  private readonly statementNames = new Map<string, string>();
  private readonly withSchema = new WeakSet<Transaction>();

  constructor(url: string, poolSize: number) {
    super();
    // In the URL, because pg lets the URL's own `options` replace those given beside it.
    const address = new URL(url);
    const ownOptions = address.searchParams.get('options') ?? '';
    address.searchParams.set(
      'options',
      `${ownOptions} -c search_path=${DEFAULT_SCHEMA}`.trim(),
    );
    const connectionString = address.href;
    this.queries = createPool({
      connectionString,
      max: poolSize,
      // Below the answer timeout, so that a task that was refused no longer waits for a connection.
      connectionTimeoutMillis: ANSWER_TIMEOUT_MS - 500,
      query_timeout: 15_000,
    });
    this.listeners = createPool({
      connectionString,
      max: 100,
      connectionTimeoutMillis: 15_000,
      idleTimeoutMillis: 1000,
    });
  }

  /** Runs BullMQ's migrations, which take a lock of their own. */
  async open(): Promise<void> {
    let client: pg.PoolClient | undefined;
    try {
      client = await this.listeners.connect();
      await runMigrations(client);
    } catch (error) {
      throw new StartupError(
        `Cannot set up the queue in PostgreSQL (DATABASE_URL): ${messageOf(error)}`,
      );
    } finally {
      client?.release();
    }
  }

  async check(): Promise<undefined> {
    await this.queries.query('select 1');
  }

  async close(): Promise<void> {
    await Promise.all([this.queries.end(), this.listeners.end()]);
  }

  private query(text: string, values: unknown[]): Promise<pg.QueryResult> {
    // BullMQ has a fixed set of statements. With a name, each connection plans one only once.
    let name = this.statementNames.get(text);
    if (!name)
      this.statementNames.set(
        text,
        (name = `bullmq ${this.statementNames.size}`),
      );
    // BullMQ tries again only after this error.
    return this.queries
      .query({ name, text, values })
      .catch((error: unknown) => {
        throw isOutage(error) || PASSING_CODES.includes(Object(error).code)
          ? new ConnectionClosedError(messageOf(error))
          : error;
      });
  }

  private async queryInTransaction(
    text: string,
    values: unknown[],
  ): Promise<pg.QueryResult> {
    const transaction = Transaction.current();
    if (!transaction) throw new Error('There is no transaction to enqueue in');
    // BullMQ names its functions without their schema. Last on the path, it hides no user's table.
    const path = `current_setting('search_path') || ', ${DEFAULT_SCHEMA}'`;
    const first = this.withSchema.has(transaction)
      ? undefined
      : transaction.query(`select set_config('search_path', ${path}, true)`);
    this.withSchema.add(transaction);
    return (await Promise.all([first, transaction.query(text, values)]))[1];
  }

  /** The part of a pool that BullMQ uses. Its types know only Redis until a backend is named. */
  private asConnection(
    query: (text: string, values: unknown[]) => Promise<pg.QueryResult>,
  ): ConnectionOptions {
    const pool: Record<Exclude<keyof PgPool, 'removeAllListeners'>, unknown> = {
      query: (text: string, values: unknown[]) =>
        query(...withoutTemporaryTables(text, values)),
      connect: () => this.listeners.connect(),
      on: () => pool,
      end: async () => {},
    };
    return pool as ConnectionOptions;
  }
}

/**
 * BullMQ's `add_jobs_bulk` makes two temporary tables on each call, which takes milliseconds and
 * bloats the catalogue. Its `add_flow` stores the same entries without them.
 */
function withoutTemporaryTables(
  text: string,
  values: unknown[],
): [string, unknown[]] {
  return text.includes('add_jobs_bulk($1')
    ? ['select id from add_flow($1::jsonb) as added(id)', [values[1]]]
    : [text, values];
}
