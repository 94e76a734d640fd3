import { TransactionError } from '../database.errors.js';

/**
 * The work that an ORM's after-commit hooks start inside one of our transactions.
 *
 * There the ORM's transaction is only a savepoint, so the ORM calls its hooks before the real
 * commit, and often does not await them. A hook's enqueue can therefore start before, during or
 * after that commit. None of the three may lose the task:
 * - before: the enqueue joins the transaction, and the commit waits for it;
 * - during: the enqueue waits for the commit, and is refused if the commit fails;
 * - after: the enqueue runs outside any transaction, as the hook expects.
 */
export class HookWork {
  /** Once this is true, code that was inside the transaction counts as outside any. */
  committed = false;
  /** Set when the commit starts. */
  commit?: Promise<void>;
  private running = 0;
  private onIdle?: () => void;

  async admit<T>(work: () => Promise<T>): Promise<T> {
    if (this.commit) {
      await this.commit.catch((cause: unknown) => {
        throw new TransactionError(
          'The transaction that this code is inside did not commit.',
          { cause },
        );
      });
      return work();
    }
    this.running++;
    try {
      return await work();
    } finally {
      if (--this.running === 0) this.onIdle?.();
    }
  }

  /** Calls `commit` as soon as no admitted work is running. */
  commitWhenIdle(commit: () => Promise<void>): Promise<void> {
    return new Promise((resolve) => {
      this.onIdle = () => {
        this.commit = commit().then(() => void (this.committed = true));
        resolve(this.commit);
      };
      if (this.running === 0) this.onIdle();
    });
  }
}
