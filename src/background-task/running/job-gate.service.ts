import { Injectable, Logger } from '@nestjs/common';
import { TaskSettings } from '../background-task.options.js';
import { WakeUps } from '../control/wake-ups.service.js';
import { BullSchedulers } from '../schedules/bull-schedulers.service.js';
import {
  ENVELOPE_VERSION,
  recordOf,
  type TaskJob,
} from '../storage/envelope.js';
import { answered } from '../storage/outage.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskRegistry } from '../task-registry.service.js';
import { PermanentTaskError, QueueUnavailableError } from '../task.errors.js';
import { LateHolds } from '../waiting/late-holds.service.js';
import { assertNotExpired } from './expiry.js';
import { RollbackCheck, type PastOutcome } from './rollback-check.service.js';

const SOON_MS = 1000;
/** A job that sleeps until something wakes it is still claimed this often, in case its wake-up was lost. */
const LONG_SLEEP_MS = 3_600_000;

/** Run this task, put the job back for this many milliseconds, or store an outcome that the task had before. */
type Verdict = TaskDefinition | number | PastOutcome;

/** Decides whether a job that a worker has claimed may run now. Throws for a job that may never run. */
@Injectable()
export class JobGate {
  private readonly logger = new Logger('BackgroundTask');
  private warnedAt = 0;

  constructor(
    private readonly registry: TaskRegistry,
    private readonly lateHolds: LateHolds,
    private readonly rollbacks: RollbackCheck,
    private readonly wakeUps: WakeUps,
    private readonly bullSchedulers: BullSchedulers,
    private readonly settings: TaskSettings,
  ) {}

  async admit(job: TaskJob): Promise<Verdict> {
    const { v, cancel, forgivenStalls = 0 } = job.data;
    // A cancelled job is put back, since ending it here would count an attempt. `OutcomeReporter` then sees the flag and cancels it.
    if (cancel) return SOON_MS;

    // The limit is kept here and not by BullMQ, so that the failure takes the same path as any other.
    const stalls = job.stalledCounter - forgivenStalls;
    if (stalls > this.settings.maxStalls) {
      throw new PermanentTaskError(
        `The task's worker died or hung ${stalls} times while running it`,
      );
    }

    const task =
      v <= ENVELOPE_VERSION ? this.registry.named(job.name) : undefined;
    try {
      if (job.repeatJobKey && (await this.bullSchedulers.mustWait(job)))
        return SOON_MS;
      if (!task) return await this.keepForAnotherWorker(job);
      assertNotExpired(job, task);
      if (
        this.lateHolds.appliesTo(job, task) &&
        (await this.lateHolds.hold(job, task))
      )
        return LONG_SLEEP_MS;
      if (!this.rollbacks.appliesTo(job, task)) return task;
      const found = await this.rollbacks.check(job);
      return found === 'run' ? task : found === 'wait' ? SOON_MS : found;
    } catch (error) {
      if (error instanceof QueueUnavailableError) return SOON_MS;
      throw error;
    }
  }

  /** The job sleeps until a worker that knows its task wakes it, and fails after `keepUnknownMs`. */
  private async keepForAnotherWorker(job: TaskJob): Promise<Verdict> {
    const { id = '', name, queueName: queue, data, attemptsStarted } = job;
    const { unknown, ...record } = recordOf(job);
    // The time starts again if a worker that knew the task has claimed the job in between.
    const since =
      unknown?.look === attemptsStarted - 1 ? unknown.since : Date.now();
    const leftMs = since + this.settings.keepUnknownMs - Date.now();
    if (leftMs <= 0)
      throw new PermanentTaskError(`No worker knew the task "${name}" in time`);
    if (Date.now() - this.warnedAt > SOON_MS) {
      this.warnedAt = Date.now();
      const message = `Keeping the task "${name}" for a worker that knows it`;
      this.logger.warn(message, { taskId: id });
    }
    await answered(
      job.updateProgress({
        ...record,
        unknown: { look: attemptsStarted, since },
      }),
    );
    await this.wakeUps.whenKnown({ id, queue }, name, data.v);
    return Math.min(leftMs, LONG_SLEEP_MS);
  }
}
