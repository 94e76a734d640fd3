import { Logger } from '@nestjs/common';
import { messageOf } from './errors.js';

/**
 * Watches work that is repeated, and logs only the first of several failures in a row. An outage then
 * takes one line of the log.
 */
export class FailureStreak {
  private failing = false;

  constructor(
    private readonly context: string,
    private readonly warning: string,
  ) {}

  /** Resolves when `work` has ended, however it ends. */
  async watch(work: Promise<unknown>): Promise<void> {
    try {
      await work;
      this.failing = false;
    } catch (error) {
      if (!this.failing)
        new Logger(this.context).warn(`${this.warning}: ${messageOf(error)}`);
      this.failing = true;
    }
  }
}
