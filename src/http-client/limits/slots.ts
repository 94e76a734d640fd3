import type { Cancellation } from '../../scope/index.js';

/**
 * A semaphore with `max` slots, given out first come, first served. A waiter that is cancelled
 * leaves the queue at once.
 */
export class Slots {
  private taken = 0;
  private readonly queue = new Set<() => void>();

  constructor(private readonly max: number) {}

  get waiting(): number {
    return this.queue.size;
  }

  /** Takes a slot if one is free now. */
  tryTake(): boolean {
    if (this.taken >= this.max) return false;
    this.taken++;
    return true;
  }

  /**
   * Call it after `tryTake` has failed. Resolves once the caller has a slot, or rejects on
   * cancellation.
   */
  wait(cancellation: Cancellation): Promise<void> {
    return new Promise((resolve, reject) => {
      this.queue.add(resolve);
      cancellation.subscribe(
        (reason) => this.queue.delete(resolve) && reject(reason),
      );
    });
  }

  /** Hands the slot directly to the first waiter, so that a newcomer cannot overtake the queue. */
  release(): void {
    const [first] = this.queue;
    if (this.queue.delete(first)) first();
    else this.taken--;
  }
}
