import { Injectable } from '@nestjs/common';
import { ApplicationLifetime, detached } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Loop } from '../loop.js';
import { distinct } from '../storage/bulk.js';
import type { TaskJob } from '../storage/envelope.js';
import { inTime } from '../storage/outage.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { RunningAttempts } from './running-attempts.service.js';

/**
 * Renews the locks of the jobs that this process runs. A timer alone would not do: tasks that each
 * hold the thread for a while can follow one another without the event loop ever turning.
 */
@Injectable()
export class LockKeeper {
  /** A dead worker's lock has to run out, and then up to two checks pass. */
  readonly lockMs: number;
  private readonly renewAfterMs: number;
  private renewedAt = 0;
  private renewing?: Promise<void>;

  constructor(
    private readonly running: RunningAttempts,
    private readonly queues: TaskQueues,
    settings: TaskSettings,
    lifetime: ApplicationLifetime,
  ) {
    this.lockMs = Math.round((settings.stallMs * 2) / 3);
    this.renewAfterMs = this.lockMs / 5;
    const pass = async (): Promise<number> => {
      await this.renewal();
      return this.renewAfterMs;
    };
    if (settings.runTasks) new Loop('renew locks', pass, lifetime);
  }

  /** Runs `work`, which may hold the thread, as soon as no lock is in need of renewal. */
  withFreshLocks<T>(work: () => T): T | Promise<T> {
    const renewal = this.renewal();
    return renewal ? renewal.then(() => this.withFreshLocks(work)) : work();
  }

  /** Nothing, while all locks are fresh. Never rejects. */
  renewal(): Promise<void> | undefined {
    const takenAt = this.running.oldest?.processedOn ?? Infinity;
    if (Date.now() - Math.max(takenAt, this.renewedAt) < this.renewAfterMs)
      return undefined;
    return (this.renewing ??= detached(() => this.renew()));
  }

  private async renew(): Promise<void> {
    const { jobs } = this.running;
    // The workers report an outage.
    await Promise.allSettled(
      distinct(jobs.map(({ queueName }) => queueName)).map((queue) =>
        this.renewIn(
          queue,
          jobs.filter(({ queueName }) => queueName === queue),
        ),
      ),
    );
    this.renewedAt = Date.now();
    this.renewing = undefined;
  }

  private async renewIn(queue: string, jobs: TaskJob[]): Promise<void> {
    const lost = await inTime(
      this.queues
        .get(queue)
        .getBackend()
        .extendLocks(
          jobs.map(({ id }) => String(id)),
          jobs.map(({ token }) => String(token)),
          this.lockMs,
        ),
    );
    // Not a later run of the same task, which has a lock of its own.
    const same = this.running.jobs.filter(
      (job) => jobs.includes(job) && lost.includes(String(job.id)),
    );
    this.running.loseLocks(same.map(({ id }) => String(id)));
  }
}
