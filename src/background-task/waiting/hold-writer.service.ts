import { Injectable } from '@nestjs/common';
import { AT_ONCE, type Hold } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { onceCommitted } from '../storage/task-database.js';
import { Debouncer } from './debouncer.service.js';
import { Dispatcher } from './dispatcher.service.js';

/** Stores new holds, as part of the surrounding transaction if there is one, and wakes the dispatcher once they have committed. */
@Injectable()
export class HoldWriter {
  constructor(
    private readonly holds: Holds,
    private readonly debouncer: Debouncer,
    private readonly dispatcher: Dispatcher,
  ) {}

  /** A debounced hold is changed to have the id and the times of its pending task. */
  async add(
    holds: Hold[],
    { inCallersTransaction = false } = {},
  ): Promise<void> {
    if (holds.length === 0) return;
    const debounced = holds.filter(({ stage }) => stage === 'debouncing');
    const others = holds.filter(({ stage }) => stage !== 'debouncing');
    const added = await this.holds.insert(withOneCheckPerLine(others));
    // A hold that lost the race for its idempotency key may have been the one with the check.
    if (added.length < others.length) await this.holds.checkAtOnce(added);
    await this.debouncer.add(debounced, inCallersTransaction);
    onceCommitted(this.dispatcher.wake);
  }

  /** `add` for continuations, each of which takes the place of a waiting one with the same id. */
  async addOrReplace(holds: Hold[]): Promise<void> {
    if (holds.length === 0) return;
    await this.holds.insertOrReplaceWaiting(holds);
    onceCommitted(this.dispatcher.wake);
  }

  /** Adds the hold of a job that a worker has claimed. Resolves with `false` if the job was held already. */
  async addForSleepingJob(hold: Hold): Promise<boolean> {
    const added = await this.holds.insertForSleepingJob(hold);
    onceCommitted(this.dispatcher.wake);
    return added;
  }
}

/** Schedules one dispatcher check for each key or predecessor. That check covers every task that waits on it. */
function withOneCheckPerLine(holds: Hold[]): Hold[] {
  const lines = new Set<string>();
  return holds.map((hold) => {
    const line = hold.after?.id ?? hold.key;
    if (!line || hold.checkAt !== AT_ONCE) return hold;
    if (lines.has(line)) return { ...hold, checkAt: undefined };
    lines.add(line);
    return hold;
  });
}
