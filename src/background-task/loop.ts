import { Logger } from '@nestjs/common';
import { messageOf } from '../common/index.js';
import { detached, type ApplicationLifetime } from '../scope/index.js';

const RETRY_MS = 1000;

/**
 * Repeats a pass from start-up to shutdown, never two at once. Each pass says how many milliseconds
 * may go by before the next. A run of failures is logged once, as "Cannot <purpose> yet".
 */
export class Loop {
  private current: Promise<unknown> = Promise.resolve();
  private next?: Promise<void>;
  private timer?: NodeJS.Timeout;
  private failing = false;
  private stopped = false;

  constructor(
    private readonly purpose: string,
    private readonly pass: () => Promise<number>,
    lifetime: ApplicationLifetime,
    firstAfterMs = 0,
  ) {
    lifetime.onStarted(() => this.rest(firstAfterMs));
    lifetime.onShutdown('flush', () => {
      this.stopped = true;
      clearTimeout(this.timer);
      return this.current;
    });
  }

  /** Has a pass begin as soon as possible. */
  readonly wake = (): void => {
    if (!this.stopped && !this.next) this.run().catch(() => {});
  };

  /** Settles as a pass does that began after this call. Calls made meanwhile share one. */
  run(): Promise<void> {
    if (!this.next) {
      this.next = detached(() => this.current.then(() => this.begin()));
      this.current = this.next.catch(() => {});
    }
    return this.next;
  }

  private async begin(): Promise<void> {
    this.next = undefined;
    clearTimeout(this.timer);
    let restMs = RETRY_MS;
    try {
      restMs = await this.pass();
      this.failing = false;
    } catch (error) {
      if (!this.failing && !this.stopped)
        new Logger('BackgroundTask').warn(
          `Cannot ${this.purpose} yet: ${messageOf(Object(error).cause ?? error)}`,
        );
      this.failing = true;
      throw error;
    } finally {
      this.rest(restMs);
    }
  }

  private rest(ms: number): void {
    clearTimeout(this.timer);
    if (ms <= 0) this.wake();
    else if (!this.stopped) this.timer = setTimeout(this.wake, ms).unref();
  }
}
