import { Logger } from '@nestjs/common';
import { messageOf } from './errors.js';

/** For work that is repeated: warns of the first failure in a row, so that an outage takes one line. */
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
