import type pg from 'pg';
import { messageOf } from '../common/index.js';
import {
  ambient,
  assertNotAbandoned,
  detached,
  withNestedAmbient,
  type Lease,
} from '../scope/index.js';
import { commit } from './commit.js';
import { rethrowOutage, TransactionError } from './database.errors.js';
import type { HookWork } from './orm/hook-work.js';
import { isOutage } from './outage.js';

/** Matches a statement that ends a transaction. It skips leading comments, which some libraries add. */
const ENDS_TRANSACTION =
  /^(?:\s|--[^\n]*\n|\/\*(?:[^*]|\*(?!\/))*\*\/)*(commit|end|abort|prepare\s+transaction|rollback(?!\s+((work|transaction)\s+)?to\b))\b/i;
const ENDED_BY_HAND =
  'a statement in it tried to end it. Return from transaction() to commit, and throw to roll back';

/** One open transaction. Queries and `enqueue` find it without being handed it. */
export class Transaction {
  /** Set once an ORM has committed a transaction of its own inside this one. */
  hookWork?: HookWork;
  /**
   * The clients of `Database.pool` that share the connection and have not had a clean `release()`.
   * They may have left session locks, so the connection is dropped at the end if there are any.
   */
  readonly uncleanClients = new Set<object>();
  protected open = true;
  protected failure?: TransactionError;
  protected readonly commitHooks = new Map<unknown, () => void>();
  /** How many calls of `inTurn` are running or waiting. */
  protected turns = 0;
  private lastTurn: Promise<unknown> = Promise.resolve();

  constructor(readonly client: pg.PoolClient) {}

  /** The transaction that the running code is inside, if any. */
  static current(): Transaction | undefined {
    const { transaction } = ambient();
    if (!(transaction instanceof Transaction)) return undefined;
    const { heir } = transaction;
    return heir.hookWork?.committed ? undefined : heir;
  }

  /**
   * Runs `work`, such as a query or an enqueue. If an ORM's after-commit hook started that work without
   * awaiting it, the work can overlap with this transaction's commit. `HookWork` then makes one of the
   * two wait for the other.
   */
  static admit<T>(work: () => Promise<T>): Promise<T> {
    const current = Transaction.current();
    const hookWork = current?.root.hookWork;
    // The commit waits for an open savepoint, so work in a savepoint must not wait for the commit.
    if (!hookWork || (hookWork.commit && current !== current?.root))
      return work();
    return hookWork.admit(work);
  }

  /** The real transaction. For a `Savepoint`, which extends this class, it is the outermost parent. */
  get root(): Transaction {
    return this;
  }

  /**
   * The transaction that now takes this one's statements. A released savepoint hands them to its
   * parent.
   */
  get heir(): Transaction {
    return this;
  }

  /** Whether the writes made in this transaction may still commit or roll back. */
  get undecided(): boolean {
    return this.heir.open;
  }

  /** Whether a call of `inTurn` is waiting for the one that is running. */
  get contended(): boolean {
    return this.turns > 1;
  }

  async query(
    statement: string | pg.QueryConfig,
    values: readonly unknown[] = [],
  ): Promise<pg.QueryResult> {
    const config =
      typeof statement === 'string'
        ? { text: statement, values: [...values] }
        : statement;
    if (ENDS_TRANSACTION.test(config.text)) throw this.fail(ENDED_BY_HAND);
    const result = await this.send(config);
    // The server reports no open transaction. So the text held several statements, and a later one was
    // a `commit` or a `rollback`.
    if (this.open && this.client.getTransactionStatus() === 'I') {
      this.abort(ENDED_BY_HAND);
      this.assertOpen();
    }
    return result;
  }

  /**
   * Runs `step` after all earlier steps. A transaction's queries and savepoints share one connection,
   * so they must take turns.
   */
  inTurn<T>(step: () => Promise<T>): Promise<T> {
    this.turns++;
    const result = this.lastTurn.then(step);
    const done = (): number => this.turns--;
    this.lastTurn = result.then(done, done);
    return result;
  }

  protected send(statement: string | pg.QueryConfig): Promise<pg.QueryResult> {
    return this.inTurn(() => this.execute(statement));
  }

  protected execute(
    statement: string | pg.QueryConfig,
  ): Promise<pg.QueryResult> {
    this.assertOpen();
    return this.client.query(statement).catch((error: unknown) => {
      this.assertOpen(); // it was cancelled, because the transaction was aborted
      if (isOutage(error)) this.abort(error); // a rollback would get no answer either
      return rethrowOutage(error);
    });
  }

  /** Calls `hook` after a successful commit. A later hook with the same `key` replaces this one. */
  afterCommit(hook: () => void, key: unknown = hook): void {
    this.commitHooks.set(key, hook);
  }

  /** Begins, runs `work`, commits or rolls back, and gives the connection back. */
  async run<T>(work: () => Promise<T>, begin = 'begin'): Promise<T> {
    const inside = { ...ambient(), transaction: this };
    try {
      await this.send(begin);
      // Some ORMs return a query that starts only when it is awaited. So await the result while the
      // transaction is still the ambient one.
      const result = await withNestedAmbient(inside, async () => await work());
      const end = (): Promise<void> => this.commitAndClose(inside.scope?.lease);
      await (this.hookWork?.commitWhenIdle(end) ?? end());
      return result;
    } catch (error) {
      await this.send('rollback').then(
        () => this.close(false),
        () => this.close(true),
      );
      throw error;
    }
  }

  private async commitAndClose(lease?: Lease): Promise<void> {
    if (this.failure) throw this.failure;
    const committed = await this.inTurn(() => {
      assertNotAbandoned();
      return commit((text) => this.execute(text), lease);
    });
    if (!committed) {
      throw new TransactionError(
        'The transaction was rolled back: a statement in it failed.',
      );
    }
    this.close(false);
    this.commitHooks.forEach(detached);
  }

  /** Runs `work` as a part of this transaction. If it throws, the whole can only roll back. */
  async join<T>(work: () => Promise<T>): Promise<T> {
    this.assertOpen();
    try {
      return await work();
    } catch (cause) {
      this.failure ??= new TransactionError(
        'The transaction was rolled back: a nested transaction in it failed.',
        { cause },
      );
      throw cause;
    }
  }

  /** Rolls back by dropping the connection, which works even while a query hangs. */
  abort(reason: unknown): void {
    this.fail(reason);
    this.close(true);
  }

  /** Marks the transaction so that it can only roll back. Returns the error to throw. */
  fail(reason: unknown): TransactionError {
    return (this.failure ??= new TransactionError(
      `The transaction was rolled back: ${messageOf(reason)}`,
      { cause: reason },
    ));
  }

  private close(dropConnection: boolean): void {
    if (this.open)
      this.client.release(dropConnection || this.uncleanClients.size > 0);
    this.open = false;
  }

  assertOpen(): void {
    if (this.open) return;
    throw (
      this.failure ??
      new TransactionError(
        'This transaction has ended. Await everything inside transaction(), and give work that ' +
          'should outlive it to enqueue or fireAndForget.',
      )
    );
  }
}
