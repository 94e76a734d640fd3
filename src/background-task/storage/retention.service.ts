import { Injectable, Logger } from '@nestjs/common';
import { Interval } from '@nestjs/schedule';
import { messageOf } from '../../common/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import type { JobQueue } from './envelope.js';
import { TaskQueues } from './task-queues.service.js';

const SWEEP_MS = 30_000;
const PAGE_SIZE = 1000;
/** However many tasks finish, each stays this long, for its watchers and continuations. */
const MIN_KEEP_MS = 60_000;

/**
 * Removes finished tasks by age and by count. BullMQ's own `removeOnComplete` is not used, since on
 * PostgreSQL it sorts all the kept jobs each time one finishes.
 */
@Injectable()
export class Retention {
  private sweeping = false;

  constructor(
    private readonly queues: TaskQueues,
    private readonly settings: TaskSettings,
    private readonly lifetime: ApplicationLifetime,
  ) {}

  @Interval(SWEEP_MS)
  async sweep(): Promise<void> {
    if (this.sweeping || !this.settings.runTasks) return;
    this.sweeping = true;
    try {
      for (const queue of this.queues.all) {
        await this.trim(queue, 'completed', this.settings.keepSucceededMs);
        await this.trim(queue, 'failed', this.settings.keepFailedMs);
      }
    } catch (error) {
      new Logger('BackgroundTask').warn(
        `Could not remove old tasks: ${messageOf(error)}`,
      );
    } finally {
      this.sweeping = false;
    }
  }

  private async trim(
    queue: JobQueue,
    state: 'completed' | 'failed',
    keepMs: number,
  ): Promise<void> {
    while (!this.lifetime.stopping.cancelled) {
      const excess =
        (await queue.getJobCountByTypes(state)) - this.settings.keepCount;
      const limit = excess > 0 ? Math.min(excess, PAGE_SIZE) : PAGE_SIZE;
      const ageMs = excess > 0 ? Math.min(keepMs, MIN_KEEP_MS) : keepMs;
      if ((await queue.clean(ageMs, limit, state)).length < limit) return;
    }
  }
}
