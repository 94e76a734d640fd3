import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { announce } from './storage/chunk-log.js';
import type { StoredTask, TaskJob } from './storage/envelope.js';
import { Outbox } from './storage/outbox.service.js';
import { answered } from './storage/queue-backend.js';
import { stateOf } from './storage/task-info.js';
import { TaskQueues } from './storage/task-queues.service.js';
import { TaskReader } from './storage/task-reader.service.js';
import { QueueUnavailableError, TaskConflictError } from './task.errors.js';
import type { TaskState } from './task.types.js';

/** A field of the queue that changes with each cancel, so that workers poll one value for all tasks. */
export const LAST_CANCEL = 'lastCancel';

/** Cancels and retries tasks, from any process. */
@Injectable()
export class TaskControl {
  constructor(
    private readonly reader: TaskReader,
    private readonly queues: TaskQueues,
    private readonly outbox: Outbox,
  ) {}

  async cancel(id: string): Promise<StoredTask> {
    const job = await this.jobIn(['queued', 'running'], id, 'cancelled');
    if (job.repeatJobKey && job.attemptsStarted === 0) {
      // BullMQ makes the next tick from this one, mark and all.
      throw new TaskConflictError(
        "A schedule's next tick cannot be cancelled. Change the schedule instead.",
      );
    }
    const queue = this.queues.get(job.queueName);
    const cancel = { reason: 'The task was cancelled', at: Date.now() };
    // From here on, a worker that takes the job sees the mark and does not run it.
    await answered(job.updateData({ ...job.data, cancel }));
    await answered(
      queue.getBackend().setQueueMeta({ [LAST_CANCEL]: randomUUID() }),
    );

    await this.settleCancel(id, queue.name);
    return this.reader.require(id, queue.name);
  }

  async retry(id: string): Promise<StoredTask> {
    const job = await this.jobIn(['failed', 'cancelled'], id, 'retried');
    const forgivenStalls = job.stalledCounter;
    await answered(
      job.updateData({ ...job.data, cancel: undefined, forgivenStalls }),
    );
    await this.reviveUnlessCancelled(id, job.queueName);
    await announce(this.queues.get(job.queueName), id);
    return this.reader.require(id, job.queueName);
  }

  /**
   * A worker calls this once it has filed a failure. A cancel or a retry that came meanwhile saw the
   * job as running, and could only change its mark. Whichever side looks last finishes the work.
   */
  afterFailure({
    id = '',
    queueName,
    data,
    finishedOn,
  }: TaskJob): Promise<void> {
    if (!finishedOn) return this.settleCancel(id, queueName);
    return data.cancel
      ? this.reviveUnlessCancelled(id, queueName)
      : Promise.resolve();
  }

  /** Makes a marked task `cancelled` if it is not running. */
  private async settleCancel(id: string, queue: string): Promise<void> {
    const task = await this.reader.require(id, queue);
    const { job, data } = task;
    if (!job || !data.cancel || stateOf(task) !== 'queued') return;
    const cancel = { ...data.cancel, attempts: job.attemptsMade };
    await answered(job.updateData({ ...data, cancel }));
    // So that a worker files it as finished now, not when it would have been due.
    await answered(job.promote()).catch(() => {}); // fails when it is not delayed
    await announce(this.queues.get(queue), id);
  }

  private async reviveUnlessCancelled(
    id: string,
    queue: string,
  ): Promise<void> {
    const task = await this.reader.require(id, queue);
    if (!task.job || task.data.cancel || stateOf(task) !== 'failed') return;
    await answered(task.job.retry('failed', { resetAttemptsMade: true })).catch(
      async (error: unknown) => {
        // No fault if somebody else has just revived it.
        if (stateOf(await this.reader.require(id, queue)) === 'failed')
          throw error;
      },
    );
  }

  private async jobIn(
    states: TaskState[],
    id: string,
    action: string,
  ): Promise<TaskJob> {
    let task = await this.reader.require(id);
    if (!task.job) {
      await answered(this.outbox.forward());
      task = await this.reader.require(id);
    }
    const state = stateOf(task);
    if (!states.includes(state)) {
      throw new TaskConflictError(
        `The task cannot be ${action}: its state is "${state}".`,
      );
    }
    if (!task.job)
      throw new QueueUnavailableError('The task queue is unavailable.');
    return task.job;
  }
}
