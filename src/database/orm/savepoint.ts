import type pg from 'pg';
import { TransactionError } from '../database.errors.js';
import { Transaction } from '../transaction.js';
import { HookWork } from './hook-work.js';

const LEVELS = [
  'read uncommitted',
  'read committed',
  'repeatable read',
  'serializable',
];

/** How long an ORM's transaction may keep other work waiting while it sends nothing. */
export const MAX_STALL_MS = 5000;

/**
 * The savepoint that stands in for an ORM's transaction inside one of ours.
 *
 * The statements of a transaction share one connection, so they take turns. A savepoint keeps its
 * parent's turn from its start to its end, and the parent's other statements wait meanwhile. So a
 * rollback undoes what was done inside the savepoint, and nothing that ran beside it.
 */
export class Savepoint extends Transaction {
  /**
   * Whether a statement from outside this savepoint was sent while it was open. A rollback would
   * undo that statement too without telling its sender, so a rollback then fails the parent.
   */
  holdsOthers = false;
  private released = false;
  private readonly watchdog = setTimeout(
    () => this.checkStall(),
    MAX_STALL_MS,
  ).unref();

  private constructor(
    readonly parent: Transaction,
    /** The name that the ORM gave the savepoint. Unset for the ORM's outermost transaction. */
    readonly name: string | undefined,
    private readonly endTurn: () => void,
  ) {
    super(parent.client);
  }

  static async begin(parent: Transaction, name?: string): Promise<Savepoint> {
    const savepoint = await new Promise<Savepoint>((resolve) => {
      void parent.inTurn(
        () =>
          new Promise<void>((end) => resolve(new Savepoint(parent, name, end))),
      );
    });
    await savepoint
      .send(`savepoint ${name ?? 'orm'}`)
      .catch((error: unknown) => {
        savepoint.finish();
        throw error;
      });
    return savepoint;
  }

  override get root(): Transaction {
    return this.parent.root;
  }

  override get heir(): Transaction {
    return this.released ? this.parent.heir : this;
  }

  override get contended(): boolean {
    return super.contended || this.parent.contended;
  }

  /** Whether this savepoint is open and is nested in `other`, at any depth. */
  isWithin(other: Transaction): boolean {
    const { parent, open } = this;
    if (!open) return false;
    return (
      parent === other ||
      (parent instanceof Savepoint && parent.isWithin(other))
    );
  }

  /**
   * Applies modes such as `read only`. PostgreSQL gives a savepoint no isolation level of its own,
   * so a level that is stricter than the surrounding transaction's is refused.
   */
  async setModes(modes: string): Promise<void> {
    const wanted = LEVELS.find((level) => modes.includes(level));
    if (wanted) {
      const { rows } = await this.send('show transaction_isolation');
      const level: string = rows[0].transaction_isolation;
      if (LEVELS.indexOf(level) < LEVELS.indexOf(wanted)) {
        throw this.fail(
          `isolation level ${wanted} was asked for inside a transaction at ${level}. Make ` +
            `"set transaction isolation level ${wanted}" the first statement of the outer one`,
        );
      }
    }
    const others = modes
      .replace(`isolation level ${wanted}`, '')
      .replace(/not deferrable|,/g, ' ')
      .trim();
    if (others) await this.send(`set transaction ${others}`);
  }

  /** Releases the savepoint. If that fails, the savepoint stays open so that it can be rolled back. */
  commit(): Promise<void> {
    return this.inTurn(async () => {
      try {
        if (this.failure) throw this.failure;
        await this.execute(`release savepoint ${this.name ?? 'orm'}`);
      } catch (error) {
        throw this.fail(error);
      }
      this.released = true;
      this.root.hookWork ??= new HookWork();
      this.commitHooks.forEach((hook, key) =>
        this.parent.afterCommit(hook, key),
      );
      this.finish();
    });
  }

  /** Never rejects. If the rollback to the savepoint fails, the whole transaction is aborted. */
  rollBack(): Promise<void> {
    return this.inTurn(() => this.undo());
  }

  override afterCommit(hook: () => void, key: unknown = hook): void {
    if (this.released) this.parent.afterCommit(hook, key);
    else super.afterCommit(hook, key);
  }

  override fail(reason: unknown): TransactionError {
    return this.released ? this.parent.fail(reason) : super.fail(reason);
  }

  override abort(reason: unknown): void {
    this.parent.abort(reason);
    this.finish();
  }

  override assertOpen(): void {
    this.parent.assertOpen();
    if (this.open) return;
    throw new TransactionError(
      "The ORM's transaction that this code is inside has ended. Await everything in it.",
    );
  }

  /**
   * A statement may still be waiting for its turn when the savepoint is released, for example one from
   * an after-commit hook. Such a statement goes to the parent.
   */
  protected override send(
    statement: string | pg.QueryConfig,
  ): Promise<pg.QueryResult> {
    return this.inTurn(() =>
      this.released ? this.parent.query(statement) : this.execute(statement),
    );
  }

  protected override execute(
    statement: string | pg.QueryConfig,
  ): Promise<pg.QueryResult> {
    return super.execute(statement).finally(() => this.watchdog.refresh());
  }

  private async undo(): Promise<void> {
    if (!this.open) return;
    if (this.holdsOthers)
      this.parent.fail(
        'two transactions in it overlapped, and one rolled back',
      );
    try {
      await this.execute(
        `rollback to savepoint ${this.name ?? 'orm; release savepoint orm'}`,
      );
      this.finish();
    } catch (error) {
      this.abort(error);
    }
  }

  /**
   * Ends a deadlock that PostgreSQL cannot see: the ORM's function awaits a query from outside the
   * savepoint, while that query waits for the savepoint to end.
   */
  private checkStall(): void {
    if (!this.open) return;
    if (this.turns > 0 || !this.parent.contended) this.watchdog.refresh();
    else
      this.abort(
        `an ORM's transaction in it sent nothing for ${MAX_STALL_MS} ms while other work waited for ` +
          'its end. End each one, run nested ones in turn, and let none wait for queries that were started outside it',
      );
  }

  private finish(): void {
    this.open = false;
    clearTimeout(this.watchdog);
    this.endTurn();
  }
}
