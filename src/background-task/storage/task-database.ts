import { setTimeout as delay } from 'node:timers/promises';
import type pg from 'pg';
import { codeOf, fieldOf } from '../../common/index.js';
import { createPool, Database, Transaction } from '../../database/index.js';
import { detached } from '../../scope/index.js';
import {
  ANSWER_TIMEOUT_MS,
  rethrowAsUnavailable,
  unavailable,
} from './outage.js';

const OWN_TABLES = /\btask_(outbox|holds|schedules|wake_ups)\b/g;
/** How long a process may sit on a lock without a query, before the server takes it away. */
const MAX_IDLE_MS = 10_000;
/** How long the holder of a lock waits for a row that a caller's transaction has, before it lets others go first. */
const MAX_ROW_WAIT_MS = 50;
const MAX_TRIES = 20;
const LOCK_TIMEOUT = '55P03';
const SERIALIZATION_FAILURE = '40001';

/** No table scans, and no compiling: these tables fill and empty far quicker than their statistics are gathered. */
function planning(local: boolean): string {
  return `set_config('enable_seqscan', 'off', ${local}), set_config('jit', 'off', ${local})`;
}

/** Calls `hook` after the surrounding transaction has committed, or at once where there is none. */
export function onceCommitted(hook: () => void): void {
  const transaction = Transaction.current();
  if (transaction) transaction.afterCommit(hook);
  else hook();
}

/**
 * The application's database as the task system uses it: through a pool of its own, so that tasks
 * go on while the application's queries have taken every connection.
 */
export class TaskDatabase {
  readonly pool: pg.Pool;
  /** Whether a pooler such as PgBouncer stands in between, so that a connection is not a session. */
  pooled = false;

  private readonly own: Database;
  private readonly turns = new Map<string, Promise<unknown>>();
  private readonly statementNames = new Map<string, string>();
  /** Set behind a pooler whose sessions start at a stricter isolation level. Each statement then needs a transaction. */
  private needsOwnIsolation = false;
  private schema = 'public';

  constructor(
    readonly url: string,
    poolSize: number,
  ) {
    this.pool = createPool({
      connectionString: url,
      max: poolSize,
      // Below the answer timeout, so that a task that was refused no longer waits for a connection.
      connectionTimeoutMillis: ANSWER_TIMEOUT_MS - 500,
      query_timeout: 15_000,
      // oxlint-disable-next-line typescript/no-misused-promises -- pg awaits it, though its types do not say so
      onConnect: (client) => this.prepareSession(client),
    });
    this.own = new Database(url, this.pool);
  }

  async open(): Promise<void> {
    const { rows } = await this.pool.query(
      `select relnamespace::regnamespace::text as schema from pg_class where oid = 'task_outbox'::regclass`,
    );
    this.schema = rows[0].schema;
  }

  /** Joins the surrounding transaction, if there is one, whatever `search_path` that has set. */
  async query<Row>(
    text: string,
    values: unknown[] = [],
    { prepare = false } = {},
  ): Promise<Row[]> {
    const qualified = text.replace(OWN_TABLES, (t) => `${this.schema}.${t}`);
    const name = prepare ? this.nameOf(qualified) : undefined;
    const { rows } = await (
      Transaction.current()?.query(qualified, values) ??
      this.send({ name, text: qualified, values })
    ).catch(rethrowAsUnavailable);
    return rows;
  }

  /** One statement that commits by itself, at the isolation level read committed. */
  async send(statement: pg.QueryConfig): Promise<pg.QueryResult> {
    if (!this.needsOwnIsolation) {
      try {
        return await this.pool.query(statement);
      } catch (error) {
        // Behind a pooler, the default can become stricter while this process keeps its connections.
        if (codeOf(error) !== SERIALIZATION_FAILURE) throw error;
        this.needsOwnIsolation = true;
      }
    }
    return detached(() =>
      this.own.readCommitted(
        () =>
          Transaction.current()?.query(statement) ?? this.pool.query(statement),
      ),
    );
  }

  /** With a name, each connection plans a statement only once. A pooler may not carry it over. */
  nameOf(text: string): string | undefined {
    if (this.pooled) return undefined;
    if (!this.statementNames.has(text))
      this.statementNames.set(text, `task ${this.statementNames.size}`);
    return this.statementNames.get(text);
  }

  /**
   * A transaction, apart from any that surrounds it, that nobody else in the fleet runs at the same
   * time under the same `name`. Callers in this process wait their turn without a connection.
   * `work` may be rolled back and run again.
   */
  async exclusively<T>(
    name: string | string[],
    work: () => Promise<T>,
  ): Promise<T> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.inTurn([name].flat(), work);
      } catch (error) {
        if (codeOf(error) !== LOCK_TIMEOUT) rethrowAsUnavailable(error);
        if (tries === MAX_TRIES) throw unavailable(error);
        await delay(4 * MAX_ROW_WAIT_MS);
      }
    }
  }

  private inTurn<T>(names: string[], work: () => Promise<T>): Promise<T> {
    const locked = (): Promise<T> =>
      this.own.readCommitted(async () => {
        await this.query(
          `select (select count(pg_advisory_xact_lock(hashtext(name))) from unnest($1::text[]) as name),
                  set_config('idle_in_transaction_session_timeout', '${MAX_IDLE_MS}', true),
                  set_config('lock_timeout', '${MAX_ROW_WAIT_MS}', true),
                  ${planning(true)}`,
          [names],
        );
        return work();
      });
    const before = this.turns.get(String(names)) ?? Promise.resolve();
    const result = detached(() => before.then(locked));
    this.turns.set(
      String(names),
      result.catch(() => {}),
    );
    return result;
  }

  /**
   * Gives a new connection the task system's settings. Behind a pooler they would pass on to other
   * clients, so there none is set. A pooler shows by the process id that it makes up for its clients.
   */
  private async prepareSession(client: pg.ClientBase): Promise<void> {
    const { rowCount } = await client.query(
      `select ${planning(false)}, set_config('default_transaction_isolation', 'read committed', false),
              set_config('lock_timeout', '0', false), set_config('statement_timeout', '0', false)
        where pg_backend_pid() = $1`,
      [fieldOf(client, 'processID')],
    );
    this.pooled = rowCount === 0;
    if (!this.pooled) return;
    const { rows } = await client.query('show default_transaction_isolation');
    if (rows[0].default_transaction_isolation !== 'read committed')
      this.needsOwnIsolation = true;
  }
}
