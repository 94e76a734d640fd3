import {
  assertSchemaCompatibility,
  DEFAULT_SCHEMA,
  LATEST_SCHEMA_VERSION,
  runMigrations,
  SchemaMigrationRequiredError,
  type ConnectionOptions,
  type PgPool,
  type PostgresConnectionOptions,
  type QueueBaseOptions,
} from 'bullmq';
import pg from 'pg';
import { StartupError } from '../../../common/index.js';
import {
  assertWritable,
  createPool,
  explainMigration,
} from '../../../database/index.js';
import type { ClaimOptions, Claims } from '../claims.js';
import type { TaskJob } from '../envelope.js';
import type { FleetLocks } from '../fleet-locks.service.js';
import { OWN_BACKEND, QueueBackend } from '../queue-backend.js';
import type { TaskDatabase } from '../task-database.js';
import { PostgresClaims } from './postgres-claims.js';
import { PostgresJobs } from './postgres-jobs.js';
import { PostgresQueue, rethrowAsPassing } from './postgres-queue.js';

/** BullMQ's tables in the application's database, under the schema `bullmq`, or `bullmq_` and the prefix. */
export class PostgresBackend extends QueueBackend {
  readonly connection = this.asConnection();
  readonly patientConnection = this.connection;
  readonly prefix = 'bull';
  readonly realm: string;
  readonly transactional = true;
  readonly idleWaitMs = 10_000;
  readonly jobs: PostgresJobs;

  private readonly schema: string;
  /** Each worker and each event subscription keeps a connection for LISTEN, so these have a pool of their own. */
  private readonly listeners: pg.Pool;
  private readonly statements = new Map<string, string>();
  /** Finds the names of BullMQ's tables and functions in a statement. */
  private names = /$^/g;

  constructor(
    private readonly database: TaskDatabase,
    private readonly locks: FleetLocks,
    prefix: string,
  ) {
    super();
    this.schema = prefix ? `${DEFAULT_SCHEMA}_${prefix}` : DEFAULT_SCHEMA;
    this.realm = `postgres:${prefix}`;
    this.jobs = new PostgresJobs(database, this.schema);
    this.listeners = createPool({
      connectionString: database.url,
      max: 100,
      connectionTimeoutMillis: 15_000,
      idleTimeoutMillis: 1000,
    });
    // BullMQ never gives a listening connection back. It takes a new one when its socket closes.
    this.listeners.on('connect', (client) =>
      client.once('retired', () => client.connection.stream.destroy()),
    );
  }

  get notifies(): boolean {
    return !this.database.pooled;
  }

  async open(): Promise<void> {
    let client: pg.PoolClient | undefined;
    try {
      client = await this.listeners.connect();
      // BullMQ's migrator alters a table even when it has nothing to do, which a backup would block.
      if ((await this.versionOfSchema(client)) < LATEST_SCHEMA_VERSION)
        await migrate(client, this.schema);
      this.names = await this.patternOfNames(client);
    } catch (error) {
      throw new StartupError(
        `Cannot set up the queue in PostgreSQL (DATABASE_URL): ${explainMigration(error)}`,
      );
    } finally {
      client?.release();
    }
  }

  claimsOf(queue: string, options: ClaimOptions): Claims {
    return new PostgresClaims(
      this.database,
      this.locks,
      this.schema,
      queue,
      options,
    );
  }

  /**
   * The query locks the job's row `for key share` until the task's transaction commits. A stall check locks
   * rows `for update`, so it cannot give the job to another worker meanwhile. Renewals and other changes to a
   * running job must use a weaker row lock than `for update`, or they would fail that commit at a stricter
   * isolation level.
   */
  proofOfLock({ queueName, id = '', token = '' }: TaskJob): string {
    const [queue, job, lock] = [queueName, id, token].map(pg.escapeLiteral);
    return `select from ${this.schema}.job where queue = ${queue} and id = ${job} and lock_token = ${lock} for key share`;
  }

  /** Each commit proves its lock, so a reconnection needs no extra check. */
  onReconnect(): void {}

  async check(): Promise<undefined> {
    await assertWritable(this.database.pool);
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
    return this.database
      .send({ name: this.database.nameOf(text), text, values })
      .catch(rethrowAsPassing);
  }

  /** An object with the methods of a pool that BullMQ uses. The cast is needed because BullMQ's types expect Redis here. */
  private asConnection(): ConnectionOptions {
    const pool: Record<Exclude<keyof PgPool, 'removeAllListeners'>, unknown> = {
      query: (text: string, values: unknown[]) => this.query(text, values),
      connect: () => this.listeners.connect(),
      on: () => pool,
      end: async () => {},
    };
    const open = (
      name: string,
      options: QueueBaseOptions<PostgresConnectionOptions>,
    ): PostgresQueue =>
      new PostgresQueue(this.database, this.schema, name, options);
    return Object.assign(pool, { [OWN_BACKEND]: open }) as ConnectionOptions;
  }
}

/**
 * Of processes that start together, BullMQ's migrator lets one go first. The others began their
 * transactions before that one committed, so they may not see its work, and fail as they repeat it.
 * A second try sees it.
 */
function migrate(client: pg.PoolClient, schema: string): Promise<unknown> {
  return runMigrations(client, schema).catch(() =>
    runMigrations(client, schema),
  );
}
