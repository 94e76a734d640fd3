import { Injectable } from '@nestjs/common';
import { InFlight } from '../../common/index.js';
import {
  ambient,
  ApplicationLifetime,
  Cancellation,
} from '../../scope/index.js';
import { LAST_CANCEL } from '../control/task-canceller.service.js';
import { Loop } from '../loop.js';
import type { JobQueue, TaskJob } from '../storage/envelope.js';
import { answered } from '../storage/outage.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskCancelledError } from '../task.errors.js';

const POLL_MS = 200;

interface Running {
  job: TaskJob;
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
  private readonly running = new Map<string, Running>();
  private readonly inFlight = new InFlight();

  constructor(
    private readonly queues: TaskQueues,
    lifetime: ApplicationLifetime,
  ) {
    new Loop('look for cancels', () => this.pollForCancels(), lifetime);
    lifetime.graceOver.subscribe((reason) => {
      for (const { cancellation } of this.running.values())
        cancellation.cancel(reason);
    });
  }

  add(job: TaskJob): Cancellation {
    const cancellation = new Cancellation();
    this.running.set(String(job.id), { job, cancellation });
    this.inFlight.enter();
    return cancellation;
  }

  remove(job: TaskJob): void {
    this.running.delete(String(job.id));
    this.inFlight.leave();
  }

  get jobs(): TaskJob[] {
    return [...this.running.values()].map(({ job }) => job);
  }

  get oldest(): TaskJob | undefined {
    return this.running.values().next().value?.job;
  }

  /** The job whose attempt the calling code is part of, if any. */
  current(): TaskJob | undefined {
    const own = ambient().scope?.cancellation;
    for (const { job, cancellation } of this.running.values())
      if (cancellation === own) return job;
    return undefined;
  }

  idle(): Promise<void> {
    return this.inFlight.idle();
  }

  /** Aborts the attempts of these jobs, and tells whether there were any. */
  loseLocks(ids: string[]): boolean {
    const lost = ids.flatMap((id) => this.running.get(id) ?? []);
    for (const { cancellation } of lost)
      cancellation.cancel(
        new LockLostError('The worker lost its hold on the task'),
      );
    return lost.length > 0;
  }

  /** BullMQ's own `cancelJob` reaches only its own process, so each worker looks for marks. */
  private async pollForCancels(): Promise<number> {
    const names = new Set(this.jobs.map(({ queueName }) => queueName));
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
      ({ job, checkedAt }) =>
        job.queueName === queue.name && checkedAt !== lastCancel,
    );
    await Promise.all(
      stale.map(async (attempt) => {
        const mark = (await queue.getJob(String(attempt.job.id)))?.data.cancel;
        if (mark)
          attempt.cancellation.cancel(new TaskCancelledError(mark.reason));
        attempt.checkedAt = lastCancel;
      }),
    );
  }
}
