import { detached } from '../../scope/index.js';
import type { HttpCall, HttpRequest } from '../http-handler.js';
import { refusalToWait } from '../resilience/outcome.js';
import { Ledger } from './ledger.js';

interface Waiter {
  call: HttpCall;
  resolve(): void;
  reject(error: unknown): void;
}

/**
 * A rate limit within one process. A turn is the permission to send one request. Turns are given
 * out first come, first served, so that no more than `max` are used in any `perMs`.
 */
export class RateLimit {
  protected readonly ledger: Ledger;
  protected readonly waiting = new Set<Waiter>();
  /**
   * Set while no turn is free. `until` is the earliest time for the next turn, and `cause`
   * describes the wait in errors.
   */
  private stall?: { until: number; cause: string; timer: NodeJS.Timeout };

  constructor(
    readonly max: number,
    readonly perMs: number,
  ) {
    this.ledger = new Ledger(perMs);
  }

  /**
   * Resolves when the call has a turn, which it must end with `release`. Rejects at once if the
   * turn would come after the call's deadline or its `maxWaitMs`.
   */
  take({ call, cancellation }: HttpRequest): Promise<void> {
    return new Promise((resolve, reject) => {
      cancellation.throwIfCancelled();
      const waiter = { call, resolve, reject };
      this.waiting.add(waiter);
      cancellation.subscribe((reason) => this.dismiss(waiter, reason));
      if (this.stall) this.refuseIfLate(waiter, this.waiting.size - 1);
      else this.serve();
    });
  }

  /** A turn that was not used is free again at once. */
  release(wasUsed: boolean): void {
    this.ledger.held--;
    if (wasUsed) this.ledger.addUsed();
    else if (this.stall) this.stallFor(0);
  }

  protected get isStalled(): boolean {
    return this.stall !== undefined;
  }

  /** Gives turns to as many waiting calls as the limit allows. */
  protected serve(): void {
    this.admit(this.max - this.ledger.total);
    if (this.waiting.size > 0) this.stallFor(this.ledger.nextFreeInMs);
  }

  /** Gives a turn to up to `count` waiting calls, and returns how many got one. */
  protected admit(count: number): number {
    let admitted = 0;
    for (const waiter of this.waiting) {
      if (admitted >= count) break;
      admitted++;
      this.waiting.delete(waiter);
      waiter.resolve();
    }
    this.ledger.held += admitted;
    return admitted;
  }

  /** Notes that no turn is free for `ms`, and serves again after `wakeInMs`. */
  protected stallFor(
    ms: number,
    wakeInMs = ms,
    cause = `its turn under the limit of ${this.max} per ${this.perMs} ms`,
  ): void {
    this.endStall();
    const wake = (): void => {
      this.endStall();
      this.serve();
    };
    const timer = detached(() => setTimeout(wake, Math.ceil(wakeInMs)));
    this.stall = { until: performance.now() + ms, cause, timer };
    let place = 0;
    for (const waiter of this.waiting)
      if (!this.refuseIfLate(waiter, place)) place++;
  }

  /**
   * Rejects a waiter whose turn cannot come in time. `place` is its position in the
   * queue, and every `max` waiters ahead of it add one `perMs` to its wait.
   */
  private refuseIfLate(waiter: Waiter, place: number): boolean {
    if (!this.stall) return false;
    const { until, cause } = this.stall;
    const soonest = until + Math.floor(place / this.max) * this.perMs;
    const refusal = refusalToWait(waiter.call, cause, soonest);
    if (refusal) this.dismiss(waiter, refusal);
    return refusal !== undefined;
  }

  private dismiss(waiter: Waiter, reason: unknown): void {
    if (!this.waiting.delete(waiter)) return;
    waiter.reject(reason);
    if (this.waiting.size === 0) this.endStall();
  }

  private endStall(): void {
    clearTimeout(this.stall?.timer);
    this.stall = undefined;
  }
}
