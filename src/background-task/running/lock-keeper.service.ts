import { Injectable } from '@nestjs/common';
import {
  ApplicationLifetime,
  Cancellation,
  detached,
} from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Loop } from '../loop.js';
import { distinct } from '../storage/pages.js';
import type { TaskJob } from '../storage/envelope.js';
import { inTime } from '../storage/outage.js';
import { QueueBackend } from '../storage/queue-backend.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { JobLock } from './job-lock.js';
import { RunningAttempts } from './running-attempts.service.js';

/** Fractions of `lockMs`: when a lock is renewed, how long the worker trusts it, and how often the worker checks. */
const RENEW_AFTER = 0.2;
const TRUST_FOR = 0.9;
const CHECK_EVERY = 0.04;

/**
 * Renews the locks of the jobs that this process runs, and aborts an attempt whose lock it could not
 * renew in time.
 */
@Injectable()
export class LockKeeper {
  /**
   * How long the server keeps a lock. The last third of `stallMs` is for the two stall checks that
   * must see a dead worker's lock expired before its job is queued again.
   */
  readonly lockMs: number;
  /** No renewal starts before this time, so that an outage is not met with a busy loop. */
  private restUntil = 0;
  /** Locks that were confirmed before this time need a renewal, however young they are. */
  private reconnectedAt = 0;
  private renewing?: Promise<void>;

  constructor(
    private readonly running: RunningAttempts,
    private readonly queues: TaskQueues,
    private readonly backend: QueueBackend,
    settings: TaskSettings,
    lifetime: ApplicationLifetime,
  ) {
    this.lockMs = Math.round((settings.stallMs * 2) / 3);
    if (!settings.runTasks) return;
    const loop = new Loop('renew locks', async () => this.pass(), lifetime);
    // A server that was restored or replaced may have forgotten the locks.
    backend.onReconnect(() => {
      this.reconnectedAt = performance.now();
      loop.wake();
    });
  }

  /** The lock of a job whose claim was sent at `claimedAt`. */
  lockOf(job: TaskJob, claimedAt: number): JobLock {
    const trustMs = this.lockMs * TRUST_FOR;
    return new JobLock(
      job,
      new Cancellation(),
      claimedAt,
      trustMs,
      this.backend,
    );
  }

  /** Whether it is time to renew this lock. */
  isOld({ confirmedAt }: JobLock): boolean {
    return (
      confirmedAt < this.reconnectedAt ||
      performance.now() - confirmedAt >= this.lockMs * RENEW_AFTER
    );
  }

  /**
   * Runs `work`, which may hold the thread, as soon as no lock needs a renewal. The loop alone would
   * not do: tasks that each hold the thread can follow one another without any timer firing.
   */
  withFreshLocks<T>(work: () => T): T | Promise<T> {
    const renewal = this.renewIfDue();
    return renewal ? renewal.then(() => this.withFreshLocks(work)) : work();
  }

  /** Renews all locks once the oldest needs it. Returns nothing if none does. Never rejects. */
  renewIfDue(): Promise<void> | undefined {
    const { oldest } = this.running;
    if (!oldest || !this.isOld(oldest) || performance.now() < this.restUntil)
      return undefined;
    return (this.renewing ??= detached(async () => {
      await this.renew(this.running.locks);
      this.restUntil = performance.now() + this.lockMs * CHECK_EVERY;
      this.renewing = undefined;
    }));
  }

  /** Never rejects: in an outage the locks just keep their deadlines. The workers report the outage. */
  async renew(locks: JobLock[]): Promise<void> {
    await Promise.allSettled(
      distinct(locks.map(({ job }) => job.queueName)).map((queue) =>
        this.renewIn(
          queue,
          locks.filter(({ job }) => job.queueName === queue),
        ),
      ),
    );
  }

  /** It does not await the renewal, since a server that is silent must not delay the next check of the deadlines. */
  private pass(): number {
    for (const lock of this.running.locks) lock.checkDeadline();
    void this.renewIfDue();
    return this.lockMs * CHECK_EVERY;
  }

  private async renewIn(queue: string, locks: JobLock[]): Promise<void> {
    const sentAt = performance.now();
    const lost = await inTime(
      this.queues
        .get(queue)
        .getBackend()
        .extendLocks(
          locks.map(({ job }) => String(job.id)),
          locks.map(({ job }) => String(job.token)),
          this.lockMs,
        ),
    );
    for (const lock of locks) {
      if (lost.includes(String(lock.job.id))) lock.lose();
      else lock.confirmedAt = sentAt;
    }
  }
}
