import type pg from 'pg';
import { TransactionError } from '../database.errors.js';
import { Transaction } from '../transaction.js';

const LEVELS = [
  'read uncommitted',
  'read committed',
  'repeatable read',
  'serializable',
];

/** How long an ORM's transaction may keep other work waiting while it sends nothing. */
export const MAX_STALL_MS = 5000;

/**
 * An ORM's transaction inside one of ours. It has one turn of its parent for as long as it is open,
 * so a rollback undoes what was done inside it, and nothing that ran beside it.
 */
export class Savepoint extends Transaction {
  /** Whether it holds a statement of an enclosing client, which its rollback must not lose unseen. */
  holdsOthers = false;
  private released = false;
  private readonly watchdog = setTimeout(
    () => this.checkStall(),
    MAX_STALL_MS,
  ).unref();

  private constructor(
    readonly parent: Transaction,
    /** The ORM's name for it, if it is nested in the ORM's transaction. */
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

  override get heir(): Transaction {
    return this.released ? this.parent.heir : this;
  }

  override get contended(): boolean {
    return super.contended || this.parent.contended;
  }

  /** Whether it is open, somewhere below `other`. */
  isWithin(other: Transaction): boolean {
    const { parent, open } = this;
    if (!open) return false;
    return (
      parent === other ||
      (parent instanceof Savepoint && parent.isWithin(other))
    );
  }

  /** A savepoint cannot have an isolation level of its own, so the transaction's must be enough. */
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

  /** After a failure it stays open, for its rollback. */
  commit(): Promise<void> {
    return this.inTurn(async () => {
      try {
        if (this.failure) throw this.failure;
        await this.execute(`release savepoint ${this.name ?? 'orm'}`);
      } catch (error) {
        throw this.fail(error);
      }
      this.released = true;
      this.commitHooks.forEach((hook, key) =>
        this.parent.afterCommit(hook, key),
      );
      this.finish();
    });
  }

  /** Never rejects: if it cannot be undone alone, the whole is. */
  rollBack(): Promise<void> {
    return this.inTurn(() => this.undo());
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

  /** It may be waiting for the very work that waits for it. */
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
