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

/** After any comments, which libraries add to tag their statements. */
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
  /** The turns that are under way or waiting. */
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

  /** Runs `work`, which an ORM's after-commit hook may have started, so that the commit cannot cut it off. */
  static admit<T>(work: () => Promise<T>): Promise<T> {
    const current = Transaction.current();
    const hookWork = current?.root.hookWork;
    // The commit waits for an open savepoint, so work in a savepoint must not wait for the commit.
    if (!hookWork || (hookWork.commit && current !== current?.root))
      return work();
    return hookWork.admit(work);
  }

  /** The real transaction, of which a savepoint is a part. */
  get root(): Transaction {
    return this;
  }

  /** Where the code that was inside this belongs by now. */
  get heir(): Transaction {
    return this;
  }

  /** Whether what was done inside it may yet commit. */
  get undecided(): boolean {
    return this.heir.open;
  }

  /** Whether anything waits for the turn that is under way. */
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
    // It was one of several statements in the text.
    if (this.open && this.client.getTransactionStatus() === 'I') {
      this.abort(ENDED_BY_HAND);
      this.assertOpen();
    }
    return result;
  }

  /** Queries and savepoints run one after another, since they share a connection. */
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

  /** Calls `hook` after a successful commit. Of those given under one key, only the last is kept. */
  afterCommit(hook: () => void, key: unknown = hook): void {
    this.commitHooks.set(key, hook);
  }

  /** Begins, runs `work`, commits or rolls back, and gives the connection back. */
  async run<T>(work: () => Promise<T>, begin = 'begin'): Promise<T> {
    const inside = { ...ambient(), transaction: this };
    try {
      await this.send(begin);
      // Awaited inside, because the query that an ORM returns starts only then.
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

  /** From here on it can only roll back. */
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
