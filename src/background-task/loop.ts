import { Logger } from '@nestjs/common';
import { causeOf, MAX_TIMER_MS, messageOf } from '../common/index.js';
import { detached, type ApplicationLifetime } from '../scope/index.js';

const RETRY_MS = 1000;

/**
 * Repeats a pass from start-up to shutdown, never two at once. Each pass resolves with the
 * milliseconds to rest before the next, or with `Infinity` to rest until the loop is woken. Of
 * several failures in a row only the first is logged, as "Cannot <purpose> yet".
 */
export class Loop {
  /** The last pass that was started or asked for. It never rejects. */
  private last: Promise<unknown> = Promise.resolve();
  /** A pass that was asked for and has not begun. */
  private next?: Promise<void>;
  private timer?: NodeJS.Timeout;
  /** When the rest ends, by `performance.now()`. It is 0 during a pass. */
  private restsUntil = 0;
  private failing = false;
  private stopped = false;

  constructor(
    private readonly purpose: string,
    private readonly pass: () => Promise<number>,
    lifetime: ApplicationLifetime,
    firstAfterMs = 0,
  ) {
    if (firstAfterMs === Infinity) this.restsUntil = Infinity;
    else lifetime.onStarted(() => this.rest(firstAfterMs));
    lifetime.onShutdown('flush', () => {
      this.stopped = true;
      clearTimeout(this.timer);
      return this.last;
    });
  }

  /** Starts a pass as soon as the running one has ended. */
  readonly wake = (): void => {
    if (!this.stopped && !this.next) this.run().catch(() => {});
  };

  /** Shortens the present rest so that it ends within `ms`. */
  wakeWithin(ms: number): void {
    if (performance.now() + ms < this.restsUntil) this.rest(ms);
  }

  /** Starts a pass, and settles as that pass does. Calls that are made before it begins share it. */
  run(): Promise<void> {
    if (!this.next) {
      this.next = detached(() => this.last.then(() => this.begin()));
      this.last = this.next.catch(() => {});
    }
    return this.next;
  }

  private async begin(): Promise<void> {
    this.next = undefined;
    this.restsUntil = 0;
    clearTimeout(this.timer);
    let restMs = RETRY_MS;
    try {
      restMs = await this.pass();
      this.failing = false;
    } catch (error) {
      if (!this.failing && !this.stopped)
        new Logger('BackgroundTask').warn(
          `Cannot ${this.purpose} yet: ${messageOf(causeOf(error))}`,
        );
      this.failing = true;
      throw error;
    } finally {
      this.rest(restMs);
    }
  }

  private rest(ms: number): void {
    clearTimeout(this.timer);
    this.restsUntil = performance.now() + ms;
    if (ms <= 0) this.wake();
    else if (!this.stopped)
      this.timer = setTimeout(this.wake, Math.min(ms, MAX_TIMER_MS)).unref();
  }
}
