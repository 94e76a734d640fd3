import type pg from 'pg';
import { codeOf, fieldOf } from '../../common/index.js';
import { createPool, Transaction } from '../../database/index.js';
import { detached } from '../../scope/index.js';
import { ANSWER_TIMEOUT_MS, rethrowAsUnavailable } from './outage.js';

/** Literals are matched so that they can be passed over, since a task or a queue may be named like a table. */
const LITERAL_OR_TABLE =
  /'[^']*'|\btask_(outbox|holds|edits|schedules|wake_ups|workers|steps|tags|unique_keys|deletions|actions)\b/g;
const SERIALIZATION_FAILURE = '40001';

/**
 * The task tables fill and empty far quicker than their statistics are gathered. The planner would
 * scan a table that it takes for empty, or compile a statement that it takes for costly.
 */
export const PLANNER_SETTINGS = ['enable_seqscan = off', 'jit = off'];

/** The defaults of a database or role must not change how the task system's statements behave. */
const SESSION_SETTINGS = [
  ...PLANNER_SETTINGS,
  "default_transaction_isolation = 'read committed'",
  'lock_timeout = 0',
  'statement_timeout = 0',
];

/** Calls `hook` after the surrounding transaction has committed, or at once where there is none. */
export function onceCommitted(hook: () => void): void {
  const transaction = Transaction.current();
  if (transaction) transaction.afterCommit(hook);
  else hook();
}

/**
 * The application's database as the task system uses it. It has a pool of its own, so that tasks go
 * on while the application's queries have taken every connection of theirs.
 */
export class TaskDatabase {
  readonly pool: pg.Pool;
  /** Whether a pooler such as PgBouncer stands in between, so that a connection is not a session. */
  pooled = false;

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
      // Below the answer timeout, so that an enqueue which was refused is no longer waiting for a connection.
      connectionTimeoutMillis: ANSWER_TIMEOUT_MS - 500,
      query_timeout: 15_000,
      // oxlint-disable-next-line typescript/no-misused-promises -- pg awaits it, though its types do not say so
      onConnect: (client) => this.prepareSession(client),
    });
  }

  async open(): Promise<void> {
    const { rows } = await this.pool.query(
      `select relnamespace::regnamespace::text as schema from pg_class where oid = 'task_outbox'::regclass`,
    );
    this.schema = rows[0].schema;
  }

  /**
   * Joins the surrounding transaction, if there is one. The task tables get their schema's name,
   * since that transaction may have set another `search_path`.
   */
  async query<Row>(
    text: string,
    values: unknown[] = [],
    { prepare = false } = {},
  ): Promise<Row[]> {
    const qualified = text.replace(LITERAL_OR_TABLE, (found) =>
      found.startsWith("'") ? found : `${this.schema}.${found}`,
    );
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
    return this.transaction((transaction) => transaction.query(statement));
  }

  /**
   * A transaction at read committed, apart from any that surrounds the call. The statements in
   * `opening` are sent with its `begin`, which saves their round trips.
   */
  transaction<T>(
    work: (transaction: Transaction) => Promise<T>,
    opening = '',
  ): Promise<T> {
    return detached(async () => {
      const transaction = new Transaction(await this.pool.connect());
      return transaction.run(
        () => work(transaction),
        `begin isolation level read committed; ${opening}`,
      );
    }).catch(rethrowAsUnavailable);
  }

  /** A connection plans a named statement only once. Behind a pooler, the next session would not know the name. */
  nameOf(text: string): string | undefined {
    if (this.pooled) return undefined;
    if (!this.statementNames.has(text))
      this.statementNames.set(text, `task ${this.statementNames.size}`);
    return this.statementNames.get(text);
  }

  /**
   * Gives a new connection its settings. Behind a pooler, settings would leak to the pooler's other clients,
   * so none is set there. A pooler is detected by the process id: it gives each client a made-up id, which
   * differs from `pg_backend_pid()`.
   */
  private async prepareSession(client: pg.ClientBase): Promise<void> {
    const { rows } = await client.query(
      `select pg_backend_pid() as pid, current_setting('default_transaction_isolation') as isolation`,
    );
    const [{ pid, isolation }] = rows;
    this.pooled = pid !== fieldOf(client, 'processID');
    if (this.pooled) this.needsOwnIsolation ||= isolation !== 'read committed';
    else
      await client.query(
        SESSION_SETTINGS.map((each) => `set ${each}`).join(';'),
      );
  }
}
