import { ConnectionClosedError, Worker, WaitingError } from 'bullmq';
import { setTimeout as delay } from 'node:timers/promises';
import type { Envelope, TaskJob } from '../storage/envelope.js';
import { QueueUnavailableError } from '../task.errors.js';
import type { Aftermath } from './aftermath.service.js';

const RETRY_MS = 250;

type Base = Worker<Envelope, string>;

/** Thrown to give a job back without using an attempt: to the front of the line, or for so long. */
export class PutBack extends Error {
  constructor(
    readonly delayMs?: number,
    /** An error to show meanwhile. */
    readonly failedReason?: string,
  ) {
    super('The job is put back');
  }
}

/** BullMQ's worker, made to keep the outcome of an attempt through trouble with the server. */
export class TaskWorker extends Worker<Envelope, string> {
  aftermath?: Aftermath;
  /** The slots that tasks have lent while they wait for others. */
  lent = 0;

  /** On PostgreSQL it would be an hour, which one lost notification would make a task wait. */
  override get maximumBlockTimeout(): number {
    return 5;
  }

  /** Runs one more task at a time, or with -1 one fewer again. */
  lend(step: 1 | -1): void {
    this.lent += step;
    this.concurrency += step;
    // With every slot taken, BullMQ's loop sleeps until a job ends. Its own `resume` wakes it so.
    Object(this).mainLoopQueue?.add(Promise.resolve());
  }

  protected override handleCompleted(
    ...outcome: Parameters<Base['handleCompleted']>
  ): ReturnType<Base['handleCompleted']> {
    return this.record(() => super.handleCompleted(...outcome));
  }

  protected override async handleFailed(
    ...[error, job, ...rest]: Parameters<Base['handleFailed']>
  ): ReturnType<Base['handleFailed']> {
    if (error instanceof PutBack)
      await this.record(() => this.putBack(job, error));
    const outcome = error instanceof PutBack ? new WaitingError() : error;
    const next = await this.record(() =>
      super.handleFailed(outcome, job, ...rest),
    );
    const settling = this.record(async () => this.aftermath?.ofAnyOther(job));
    // The next job's lock is not renewed until it starts, so it must not wait for this.
    if (!next) await settling;
    return next;
  }

  private putBack(
    job: TaskJob,
    { delayMs, failedReason }: PutBack,
  ): Promise<unknown> {
    if (delayMs === undefined) return job.moveToWait(job.token);
    return this.backend.moveToDelayed(
      String(job.id),
      Date.now(),
      Math.ceil(delayMs),
      job.token,
      {
        skipAttempt: true,
        fieldsToUpdate: failedReason ? { failedReason } : undefined,
      },
    );
  }

  /**
   * BullMQ stops trying once it is closing, and files a success that it cannot record as a failure.
   * Here an outage is waited out. After any other error the job's lock runs out, and it runs again.
   */
  private async record<T>(write: () => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await write();
      } catch (error) {
        this.emit('error', Object(error));
        const passing =
          error instanceof ConnectionClosedError ||
          error instanceof QueueUnavailableError;
        // No next job, which BullMQ's own methods also answer, though their types do not say so.
        if (!passing || this.backend.closing) return undefined as T;
        await delay(RETRY_MS, undefined, { ref: false });
      }
    }
  }
}
