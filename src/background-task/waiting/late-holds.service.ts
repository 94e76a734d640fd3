import { Injectable } from '@nestjs/common';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import {
  followsInQueue,
  overdueMs,
  type TaskJob,
} from '../storage/envelope.js';
import { cancelReasonOf, type Terms } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { fromJob, holdOf } from '../storage/stored-task.js';
import { TaskReader } from '../storage/task-reader.service.js';
import type { TaskDefinition } from '../task-definition.js';
import { HoldWriter } from './hold-writer.service.js';

/**
 * Gives a hold to a job that has reached its queue although it may not run yet. That happens to a task
 * that was stored before its class had a concurrency key, and to a continuation that the starter's first version
 * stored. The job sleeps in its queue, with its checkpoint and its attempts, until the hold is released.
 */
@Injectable()
export class LateHolds {
  constructor(
    private readonly keys: TaskKeys,
    private readonly reader: TaskReader,
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly writer: HoldWriter,
  ) {}

  /** Whether the job might need a hold. This takes no query. */
  appliesTo(job: TaskJob, { options }: TaskDefinition): boolean {
    return (
      Boolean(options.concurrency && !job.data.keyed) || followsInQueue(job)
    );
  }

  /**
   * Gives the job a hold if it has to wait for its key or predecessor. Resolves with `true` in that case, and
   * the worker then puts the job back.
   */
  async hold(job: TaskJob, definition: TaskDefinition): Promise<boolean> {
    const task = fromJob(job, 'active');
    const terms: Terms = this.keys.limitOf(definition, task);
    const follows = followsInQueue(job) && job.data.after;
    if (follows) terms.after = await this.predecessor(follows, task.queue);
    if (!terms.key && !terms.after && !(follows && overdueMs(job) < 0)) {
      if (follows)
        await this.jobs.setFlags(task.queue, [task.id], { after: null });
      return false;
    }

    if (await this.writer.addForSleepingJob(holdOf(task, terms))) return true;
    const [hold] = await this.holds.find([task.id]);
    if (hold?.endedAt) {
      // The hold was cancelled, and the process that did so died before it reached the job.
      const cancel = { reason: cancelReasonOf(hold), at: hold.endedAt };
      await this.jobs.setFlags(task.queue, [task.id], { cancel });
    }
    return true;
  }

  /** Nothing, if the predecessor has succeeded. The starter's first version did not store its queue, so every queue is searched. */
  private async predecessor(
    id: string,
    ownQueue: string,
  ): Promise<Terms['after']> {
    let found = await this.reader.find(id);
    for (const queue of found ? [] : await this.jobs.queues())
      found ??= await this.reader.find(id, queue);
    if (found?.state === 'succeeded') return undefined;
    return { id, queue: found?.queue ?? ownQueue };
  }
}
