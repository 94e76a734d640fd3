import type { Cancellation } from '../../scope/index.js';

/** `max` places, given out first come, first served. One who gives up leaves the queue at once. */
export class Slots {
  private taken = 0;
  private readonly queue = new Set<() => void>();

  constructor(private readonly max: number) {}

  get waiting(): number {
    return this.queue.size;
  }

  /** Takes a place if one is free now. */
  tryTake(): boolean {
    if (this.taken >= this.max) return false;
    this.taken++;
    return true;
  }

  /** For use after `tryTake` has failed. Resolves with a place taken, or rejects on cancellation. */
  wait(cancellation: Cancellation): Promise<void> {
    return new Promise((resolve, reject) => {
      this.queue.add(resolve);
      cancellation.subscribe(
        (reason) => this.queue.delete(resolve) && reject(reason),
      );
    });
  }

  /** The place passes straight on, so that a newcomer cannot overtake those who wait. */
  release(): void {
    const [first] = this.queue;
    if (this.queue.delete(first)) first();
    else this.taken--;
  }
}
