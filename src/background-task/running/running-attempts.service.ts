import { Injectable } from '@nestjs/common';
import { InFlight } from '../../common/index.js';
import { ambient, ApplicationLifetime } from '../../scope/index.js';
import { LAST_CANCEL } from '../control/task-canceller.service.js';
import { Loop } from '../loop.js';
import type { JobQueue, TaskJob } from '../storage/envelope.js';
import { answered } from '../storage/outage.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskCancelledError } from '../task.errors.js';
import type { JobLock } from './job-lock.js';

const POLL_MS = 200;

interface Running {
  lock: JobLock;
  /** The queue's `LAST_CANCEL` when this job was last found not to be cancelled. */
  checkedAt?: string;
}

/** The attempts that this process is running, and the ways they are stopped from outside. */
@Injectable()
export class RunningAttempts {
  private readonly running = new Map<string, Running>();
  private readonly inFlight = new InFlight();

  constructor(
    private readonly queues: TaskQueues,
    lifetime: ApplicationLifetime,
  ) {
    new Loop('poll for cancels', () => this.pollForCancels(), lifetime);
    lifetime.graceOver.subscribe((reason) => {
      for (const { lock } of this.running.values())
        lock.cancellation.cancel(reason);
    });
  }

  add(lock: JobLock): void {
    this.running.set(String(lock.job.id), { lock });
    this.inFlight.enter();
  }

  remove(lock: JobLock): void {
    lock.release();
    this.running.delete(String(lock.job.id));
    this.inFlight.leave();
  }

  /** The locks that this process still holds. */
  get locks(): JobLock[] {
    const all = [...this.running.values()].map(({ lock }) => lock);
    return all.filter(({ lost }) => !lost);
  }

  /** The held lock of the attempt that began first. */
  get oldest(): JobLock | undefined {
    for (const { lock } of this.running.values()) if (!lock.lost) return lock;
    return undefined;
  }

  lockOf(id: string): JobLock | undefined {
    return this.running.get(id)?.lock;
  }

  /** The job whose attempt the calling code is part of, if any. */
  current(): TaskJob | undefined {
    const own = ambient().scope?.cancellation;
    for (const { lock } of this.running.values())
      if (lock.cancellation === own) return lock.job;
    return undefined;
  }

  idle(): Promise<void> {
    return this.inFlight.idle();
  }

  /** BullMQ's own `cancelJob` reaches only the process that calls it. So each worker polls its running jobs for the `cancel` flag. */
  private async pollForCancels(): Promise<number> {
    const names = new Set(this.locks.map(({ job }) => job.queueName));
    // The workers report an outage, and the next poll tries again.
    await Promise.allSettled(
      [...names].map((name) => answered(this.poll(this.queues.get(name)))),
    );
    return POLL_MS;
  }

  private async poll(queue: JobQueue): Promise<void> {
    const lastCancel = await queue.getBackend().getQueueMetaField(LAST_CANCEL);
    if (!lastCancel) return;
    const stale = [...this.running.values()].filter(
      ({ lock, checkedAt }) =>
        lock.job.queueName === queue.name && checkedAt !== lastCancel,
    );
    await Promise.all(
      stale.map(async (attempt) => {
        const cancel = (await queue.getJob(String(attempt.lock.job.id)))?.data
          .cancel;
        if (cancel)
          attempt.lock.cancellation.cancel(
            new TaskCancelledError(cancel.reason),
          );
        attempt.checkedAt = lastCancel;
      }),
    );
  }
}
