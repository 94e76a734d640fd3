import { ambient, Cancellation, type ScopeState } from '../../scope/index.js';
import { TransactionError } from '../database.errors.js';
import { MAX_STALL_MS } from './savepoint.js';

const openIn = new WeakMap<ScopeState, Set<ForeignTransaction>>();

/** A transaction that an ORM began outside ours, on a connection of its own. */
export class ForeignTransaction {
  private readonly ended = new Cancellation();
  private rolledBack = false;
  private readonly scope = ambient().scope;

  constructor() {
    if (!this.scope) return;
    openIn.set(this.scope, (openIn.get(this.scope) ?? new Set()).add(this));
  }

  /** The one that the running code is inside, or was when it ended. */
  static current(): ForeignTransaction | undefined {
    const { foreignTransaction: inside } = ambient();
    return inside instanceof ForeignTransaction ? inside : undefined;
  }

  get open(): boolean {
    return !this.ended.cancelled;
  }

  /** Code may still be running in one that was rolled back, as after Prisma's time limit. */
  get binding(): boolean {
    return this.open || this.rolledBack;
  }

  /** Refuses `action`, which would commit by itself, to code that is inside such a transaction. */
  static async refuse(action: string): Promise<void> {
    const { scope } = ambient();
    const inside = ForeignTransaction.current();
    let apart = inside?.binding;
    // One that seems to run beside this code may be waiting for it after all. Only its end tells.
    for (const { ended } of Array.from((scope && openIn.get(scope)) ?? [])) {
      if (!apart) await ended.pause(MAX_STALL_MS);
      apart ||= !ended.cancelled;
    }
    if (!apart) return;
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
