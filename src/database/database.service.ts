import { Kysely, PostgresDialect, sql, type PostgresPoolClient } from 'kysely';
import type pg from 'pg';
import { ambient, assertNotAbandoned } from '../scope/index.js';
import { rethrowOutage, TransactionError } from './database.errors.js';
import { joiningPool } from './orm/joining-pool.js';
import { ownTick } from './orm/own-tick.js';
import { assertWritable } from './pool.js';
import { queryAlone } from './query-alone.js';
import { Transaction } from './transaction.js';

/**
 * The application's tables, by name. Each module adds its own beside its migration:
 *
 *     declare module 'nest-tasks-starter/database' {
 *       interface Tables { notes: { id: number; text: string } }
 *     }
 */
export interface Tables {}

/** The connection pool, for singletons. Request-scoped code uses `UnitOfWork`. */
export class Database {
  /** Each query joins the surrounding `transaction`, or else borrows a connection for itself. */
  readonly db: Kysely<Tables>;
  private joining?: pg.Pool;

  constructor(
    /** Holds the password: keep it out of logs. */
    readonly url: string,
    private readonly connections: pg.Pool,
  ) {
    const source = { connect: () => this.connect(), end: async () => {} };
    this.db = new Kysely({ dialect: new PostgresDialect({ pool: source }) });
  }

  /** For an ORM or plain pg. Inside `transaction` their queries join it, and their transactions become savepoints. */
  get pool(): pg.Pool {
    return (this.joining ??= joiningPool(this.connections));
  }

  /**
   * Commits when `work` resolves, and rolls back when it throws. Every query, `enqueue` and
   * `publish` that `work` awaits is part of it. A nested call joins the outer one.
   */
  transaction<T>(work: () => Promise<T>): Promise<T> {
    return this.inTransaction('begin', work);
  }

  /**
   * `transaction` at the isolation level read committed, whatever the database's default is. Each
   * statement then sees what others have committed, and an upsert never fails on a concurrent one.
   * A nested call joins the outer transaction at that one's level.
   */
  readCommitted<T>(work: () => Promise<T>): Promise<T> {
    return this.inTransaction('begin isolation level read committed', work);
  }

  /** Throws the 503 unless the database answers and takes writes. */
  assertWritable(): Promise<void> {
    return assertWritable(this.connections);
  }

  /**
   * A transaction that no other process runs at the same time under the same `name`. The server
   * ends it after `maxIdleMs` without a query, or a host that vanished would keep the lock for hours.
   */
  exclusively<T>(
    name: string,
    work: () => Promise<T>,
    maxIdleMs = 60_000,
  ): Promise<T> {
    // At a stricter level, `work` would not see what the lock's last holder has committed.
    return this.readCommitted(async () => {
      await sql`
        select set_config('idle_in_transaction_session_timeout', ${String(maxIdleMs)}, true),
               pg_advisory_xact_lock(hashtext(${name}))`.execute(this.db);
      return work();
    });
  }

  /**
   * For a library that batches the queries of one event-loop tick, as Prisma does. Await this before
   * each query. It resolves in a tick that no other request or transaction shares, so a batch never
   * mixes the queries of two transactions.
   */
  ownTick(): Promise<void> {
    return ownTick();
  }

  private inTransaction<T>(begin: string, work: () => Promise<T>): Promise<T> {
    return Transaction.admit(() => this.joinOrBegin(begin, work));
  }

  private async joinOrBegin<T>(
    begin: string,
    work: () => Promise<T>,
  ): Promise<T> {
    const outer = Transaction.current();
    if (outer) return outer.join(work);
    const transaction = new Transaction(
      await this.connections.connect().catch(rethrowOutage),
    );
    // Work that is told to stop must not keep its locks and its connection.
    const unsubscribe = ambient().scope?.cancellation.subscribe((reason) =>
      transaction.abort(reason),
    );
    try {
      return await transaction.run(work, begin);
    } finally {
      unsubscribe?.();
    }
  }

  /**
   * The stand-in for a connection that Kysely is given. It sends each query to the surrounding
   * transaction, or else to the pool. It has no cursors, so `stream()` is not available.
   */
  private async connect(): Promise<PostgresPoolClient> {
    assertNotAbandoned();
    const query = (
      text: string,
      values: unknown[],
    ): Promise<pg.QueryResult> => {
      if (/^(begin|start transaction)\b/i.test(text)) {
        throw new TransactionError(
          "Use UnitOfWork.transaction or Database.transaction: enqueue cannot see Kysely's own.",
        );
      }
      return Transaction.admit(
        () =>
          Transaction.current()?.query(text, values) ??
          queryAlone(this.connections, { text, values }),
      );
    };
    return { query, release: () => {} } as unknown as PostgresPoolClient;
  }
}
