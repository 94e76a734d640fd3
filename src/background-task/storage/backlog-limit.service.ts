import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { QueueUnavailableError } from '../task.errors.js';
import { QUEUED_STATES, TaskQueues } from './task-queues.service.js';

interface Estimate {
  /** The last count, plus what this process has added since. */
  size: number;
  countedAt: number;
  counting?: boolean;
}

/**
 * Refuses tasks once a queue's backlog is full. Counting is too slow to do for each task, so this
 * works from a count that is refreshed in the background, and the ceiling is approximate.
 */
@Injectable()
export class BacklogLimit {
  private readonly estimates = new Map<string, Estimate>();

  constructor(
    private readonly queues: TaskQueues,
    private readonly settings: TaskSettings,
  ) {}

  /** Takes room for one task for each name in `queueNames`, or for none. */
  reserve(queueNames: string[]): void {
    const { maxBacklog } = this.settings;
    const estimates = queueNames.map((name) => this.estimate(name));
    for (const estimate of estimates) estimate.size++;
    const full = estimates.findIndex(({ size }) => size > maxBacklog);
    if (full < 0) return;
    for (const estimate of estimates) estimate.size--;
    throw new QueueUnavailableError(
      `The backlog of the queue "${queueNames[full]}" is at its limit of ${maxBacklog} tasks (TASK_MAX_BACKLOG).`,
    );
  }

  private estimate(name: string): Estimate {
    let estimate = this.estimates.get(name);
    if (!estimate)
      this.estimates.set(name, (estimate = { size: 0, countedAt: 0 }));
    const nearlyFull = estimate.size > this.settings.maxBacklog / 2;
    if (
      !estimate.counting &&
      Date.now() - estimate.countedAt > (nearlyFull ? 500 : 10_000)
    ) {
      void detached(() => this.recount(name, estimate));
    }
    return estimate;
  }

  private async recount(name: string, estimate: Estimate): Promise<void> {
    const before = estimate.size;
    estimate.counting = true;
    // When the count fails, so does the write that follows, and that tells the caller.
    const count = await this.queues
      .get(name)
      .getJobCountByTypes(...QUEUED_STATES, 'active')
      .catch(() => before);
    Object.assign(estimate, {
      size: estimate.size - before + count,
      countedAt: Date.now(),
      counting: false,
    });
  }
}
