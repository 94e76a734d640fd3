import { Injectable } from '@nestjs/common';
import { Interval } from '@nestjs/schedule';
import { InFlight } from '../../common/index.js';
import { ApplicationLifetime, Cancellation } from '../../scope/index.js';
import type { JobQueue, TaskJob } from '../storage/envelope.js';
import { answered } from '../storage/queue-backend.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { LAST_CANCEL } from '../task-control.service.js';
import { TaskCancelledError } from '../task.errors.js';

const POLL_MS = 200;

interface Running {
  cancellation: Cancellation;
  /** The queue's `LAST_CANCEL` when this job was last found unmarked. */
  checkedAt?: string;
}

/** The reason on the signal of an attempt whose task may have gone to another worker. */
export class LockLostError extends Error {
  override readonly name = 'LockLostError';
}

/** The attempts that this process is running, and the ways they are stopped from outside. */
@Injectable()
export class RunningAttempts {
  private readonly running = new Map<TaskJob, Running>();
  private readonly inFlight = new InFlight();
  private polling = false;

  constructor(
    private readonly queues: TaskQueues,
    lifetime: ApplicationLifetime,
  ) {
    lifetime.graceOver.subscribe((reason) => {
      for (const { cancellation } of this.running.values())
        cancellation.cancel(reason);
    });
  }

  add(job: TaskJob): Cancellation {
    const cancellation = new Cancellation();
    this.running.set(job, { cancellation });
    this.inFlight.enter();
    return cancellation;
  }

  remove(job: TaskJob): void {
    this.running.delete(job);
    this.inFlight.leave();
  }

  idle(): Promise<void> {
    return this.inFlight.idle();
  }

  loseLocks(ids: string[]): void {
    for (const [{ id = '' }, { cancellation }] of this.running) {
      if (ids.includes(id))
        cancellation.cancel(
          new LockLostError('The worker lost its hold on the task'),
        );
    }
  }

  /** BullMQ's own `cancelJob` reaches only its own process, so each worker looks for marks. */
  @Interval(POLL_MS)
  async pollForCancels(): Promise<void> {
    if (this.polling) return;
    this.polling = true;
    const names = new Set(
      [...this.running.keys()].map(({ queueName }) => queueName),
    );
    // The workers report an outage, and the next poll tries again.
    await Promise.allSettled(
      [...names].map((name) => answered(this.poll(this.queues.get(name)))),
    );
    this.polling = false;
  }

  private async poll(queue: JobQueue): Promise<void> {
    const lastCancel = await queue.getBackend().getQueueMetaField(LAST_CANCEL);
    if (!lastCancel) return;
    const stale = [...this.running].filter(
      ([job, { checkedAt }]) =>
        job.queueName === queue.name && checkedAt !== lastCancel,
    );
    await Promise.all(
      stale.map(async ([job, attempt]) => {
        const mark = (await queue.getJob(String(job.id)))?.data.cancel;
        if (mark)
          attempt.cancellation.cancel(new TaskCancelledError(mark.reason));
        attempt.checkedAt = lastCancel;
      }),
    );
  }
}
