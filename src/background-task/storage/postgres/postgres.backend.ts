import {
  assertSchemaCompatibility,
  ConnectionClosedError,
  DEFAULT_SCHEMA,
  LATEST_SCHEMA_VERSION,
  runMigrations,
  SchemaMigrationRequiredError,
  type ConnectionOptions,
  type PgPool,
} from 'bullmq';
import type pg from 'pg';
import { messageOf, StartupError } from '../../../common/index.js';
import { createPool, isOutage } from '../../../database/index.js';
import { QueueBackend } from '../queue-backend.js';
import type { TaskDatabase } from '../task-database.js';
import { PostgresJobs } from './postgres-jobs.js';

/** A deadlock, and a plan that a newer replica's migration has outdated. */
const PASSING_CODES = ['40P01', '0A000'];

/** BullMQ's tables in the application's database, under the schema `bullmq`. */
export class PostgresBackend extends QueueBackend {
  readonly connection = this.asConnection();
  readonly patientConnection = this.connection;
  readonly prefix = 'bull';
  readonly realm = 'postgres';
  readonly transactional = true;
  readonly jobs: PostgresJobs;

  private readonly schema = DEFAULT_SCHEMA;
  /** Each worker and event subscription keeps one of these for LISTEN, so they are a pool apart. */
  private readonly listeners: pg.Pool;
  private readonly statements = new Map<string, string>();
  /** Finds the names of BullMQ's tables and functions in a statement. */
  private names = /$^/g;

  constructor(private readonly database: TaskDatabase) {
    super();
    this.jobs = new PostgresJobs(database, this.schema);
    this.listeners = createPool({
      connectionString: database.url,
      max: 100,
      connectionTimeoutMillis: 15_000,
      idleTimeoutMillis: 1000,
    });
  }

  async open(): Promise<void> {
    let client: pg.PoolClient | undefined;
    try {
      client = await this.listeners.connect();
      // BullMQ's migrator alters a table even when it has nothing to do, which a backup would block.
      if ((await this.versionOfSchema(client)) < LATEST_SCHEMA_VERSION)
        await runMigrations(client, this.schema);
      this.names = await this.patternOfNames(client);
    } catch (error) {
      throw new StartupError(
        `Cannot set up the queue in PostgreSQL (DATABASE_URL): ${messageOf(error)}`,
      );
    } finally {
      client?.release();
    }
  }

  async check(): Promise<undefined> {
    await this.database.pool.query('select 1');
  }

  close(): Promise<void> {
    return this.listeners.end();
  }

  private versionOfSchema(client: pg.PoolClient): Promise<number> {
    return assertSchemaCompatibility(client, this.schema).catch(
      (error: unknown) => {
        if (error instanceof SchemaMigrationRequiredError) return 0;
        throw error;
      },
    );
  }

  private async patternOfNames(client: pg.PoolClient): Promise<RegExp> {
    const { rows } = await client.query(
      `select (select string_agg(relname, '|') from pg_class where relnamespace = s and relkind = 'r') as tables,
              (select string_agg(proname, '|') from pg_proc where pronamespace = s) as functions
         from to_regnamespace($1) as s`,
      [this.schema],
    );
    const [{ tables, functions }] = rows;
    return new RegExp(
      `(?<=\\b(FROM|JOIN|INTO|UPDATE)\\s+)(${tables})\\b|\\b(${functions})(?=\\()|(?<=::)(job_state|dep_status)\\b`,
      'g',
    );
  }

  /** BullMQ expects its schema on the `search_path`, which a pooler cannot give a connection. */
  private qualify(text: string): string {
    let qualified = this.statements.get(text);
    if (!qualified) {
      qualified = text.replace(this.names, `${this.schema}.$&`);
      this.statements.set(text, qualified);
    }
    return qualified;
  }

  private query(statement: string, values: unknown[]): Promise<pg.QueryResult> {
    const text = this.qualify(statement);
    // BullMQ tries again only after this error.
    return this.database.pool
      .query({ name: this.database.nameOf(text), text, values })
      .catch((error: unknown) => {
        throw isOutage(error) || PASSING_CODES.includes(Object(error).code)
          ? new ConnectionClosedError(messageOf(error))
          : error;
      });
  }

  /** The part of a pool that BullMQ uses. Its types know only Redis until a backend is named. */
  private asConnection(): ConnectionOptions {
    const pool: Record<Exclude<keyof PgPool, 'removeAllListeners'>, unknown> = {
      query: (text: string, values: unknown[]) => this.query(text, values),
      connect: () => this.listeners.connect(),
      on: () => pool,
      end: async () => {},
    };
    return pool as ConnectionOptions;
  }
}
