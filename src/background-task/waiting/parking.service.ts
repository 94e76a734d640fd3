import { Injectable } from '@nestjs/common';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import {
  followsInQueue,
  KEYED_VERSION,
  overdueMs,
  type TaskJob,
} from '../storage/envelope.js';
import { cancelReasonOf, type Terms } from '../storage/hold.js';
import { Holds } from '../storage/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { fromJob, holdOf } from '../storage/stored-task.js';
import { TaskReader } from '../storage/task-reader.service.js';
import type { TaskDefinition } from '../task-definition.js';
import { HoldWriter } from './hold-writer.service.js';

/**
 * Gives a hold to a job that reached its queue and may not run yet: a declared
 * schedule's tick with a key, a task stored before its class had a key, or a continuation of format 1.
 * The job stays, asleep, where earlier releases can see it.
 */
@Injectable()
export class Parking {
  constructor(
    private readonly keys: TaskKeys,
    private readonly reader: TaskReader,
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly writer: HoldWriter,
  ) {}

  /** Tells whether the job has to sleep until its hold is released. */
  async park(job: TaskJob, definition: TaskDefinition): Promise<boolean> {
    const task = fromJob(job, 'active');
    const terms: Terms = this.keys.limitOf(definition, task);
    const follows = followsInQueue(job) && job.data.after;
    if (follows) terms.after = await this.predecessor(follows, task.queue);
    if (!terms.key && !terms.after && !(follows && overdueMs(job) < 0)) {
      if (follows) await this.jobs.mark(task.queue, [task.id], { after: null });
      return false;
    }

    if (terms.key) {
      const marks = { v: KEYED_VERSION, look: job.attemptsStarted };
      await this.jobs.mark(task.queue, [task.id], marks);
    }
    if (await this.writer.park(holdOf(task, terms))) return true;
    const [hold] = await this.holds.find([task.id]);
    if (hold?.endedAt) {
      // It was cancelled, and the process that did so died before it got to the job.
      const cancel = { reason: cancelReasonOf(hold), at: hold.endedAt };
      await this.jobs.mark(task.queue, [task.id], { cancel });
    }
    return true;
  }

  /** Nothing, if it has succeeded. Format 1 did not store its queue, which this release may lack. */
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
