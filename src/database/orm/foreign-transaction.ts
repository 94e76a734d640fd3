import { ambient, Cancellation, type ScopeState } from '../../scope/index.js';
import { TransactionError } from '../database.errors.js';
import { Transaction } from '../transaction.js';
import { MAX_STALL_MS } from './savepoint.js';

/** The foreign transactions that each request or task has open. */
const openIn = new WeakMap<ScopeState, Set<ForeignTransaction>>();

/**
 * A transaction that an ORM began on `Database.pool` outside `Database.transaction`. The ORM holds
 * its connection, so an enqueue cannot join it, and would be stored even if the ORM rolled back.
 */
export class ForeignTransaction {
  private readonly ended = new Cancellation();
  private rolledBack = false;
  private readonly scope = ambient().scope;

  constructor() {
    if (!this.scope) return;
    openIn.set(this.scope, (openIn.get(this.scope) ?? new Set()).add(this));
  }

  /** The foreign transaction in which the running code started. It may have ended since. */
  static current(): ForeignTransaction | undefined {
    const { foreignTransaction: inside } = ambient();
    return inside instanceof ForeignTransaction ? inside : undefined;
  }

  get open(): boolean {
    return !this.ended.cancelled;
  }

  /**
   * Whether code inside this transaction must not enqueue. That also holds after a rollback, since
   * the ORM's function can outlive one, as it does when Prisma's time limit is reached.
   */
  get binding(): boolean {
    return this.open || this.rolledBack;
  }

  /** Throws if the running code is inside a foreign transaction. `action` names what was tried. */
  static async refuse(action: string): Promise<void> {
    const { scope } = ambient();
    const inside = ForeignTransaction.current();
    let refused = inside?.binding;
    // The mark that `current` reads can be missing, so this code may still be inside one of its scope's
    // open foreign transactions. To find out, wait for each to end. A transaction that contains this
    // code is awaiting it, and so cannot end. One that ends in time was only running concurrently.
    for (const { ended } of Array.from((scope && openIn.get(scope)) ?? [])) {
      if (!refused) await ended.pause(MAX_STALL_MS);
      refused ||= !ended.cancelled;
    }
    // The caller is about to write, so let a commit that is under way finish first.
    if (!refused) return Transaction.admit(async () => {});
    throw new TransactionError(
      `${action} cannot join a transaction that an ORM began by itself on Database.pool. Wrap ` +
        "both in UnitOfWork.transaction or Database.transaction: the ORM's becomes a savepoint.",
    );
  }

  end({ rolledBack = false } = {}): void {
    this.rolledBack = rolledBack;
    this.ended.cancel(undefined);
    if (this.scope) openIn.get(this.scope)?.delete(this);
  }
}
