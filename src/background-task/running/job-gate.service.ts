import { Injectable, Logger } from '@nestjs/common';
import { TaskSettings } from '../background-task.options.js';
import { TaskRetrier } from '../control/task-retrier.service.js';
import { WakeUps } from '../control/wake-ups.service.js';
import { DeclaredSchedules } from '../schedules/declared-schedules.service.js';
import {
  ENVELOPE_VERSION,
  followsInQueue,
  recordOf,
  type TaskJob,
} from '../storage/envelope.js';
import { answered } from '../storage/outage.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskRegistry } from '../task-registry.service.js';
import { PermanentTaskError, QueueUnavailableError } from '../task.errors.js';
import { Parking } from '../waiting/parking.service.js';
import { RollbackCheck, type PastOutcome } from './rollback-check.service.js';

const SOON_MS = 1000;
/** A job that sleeps until it is woken is still looked at this often, by a worker of any release. */
const LONG_SLEEP_MS = 3_600_000;

/** Run this task, put the job back for this many milliseconds, drop a schedule's tick, or store a past outcome again. */
type Verdict = TaskDefinition | number | 'skip' | PastOutcome;

/** Decides whether a job that a worker has taken may run now. Throws for one that never may. */
@Injectable()
export class JobGate {
  private readonly logger = new Logger('BackgroundTask');
  private warnedAt = 0;

  constructor(
    private readonly registry: TaskRegistry,
    private readonly parking: Parking,
    private readonly rollbacks: RollbackCheck,
    private readonly retrier: TaskRetrier,
    private readonly wakeUps: WakeUps,
    private readonly schedules: DeclaredSchedules,
    private readonly settings: TaskSettings,
  ) {}

  async admit(job: TaskJob): Promise<Verdict> {
    const { v, cancel, round, keyed, forgivenStalls = 0 } = job.data;
    if (cancel) return SOON_MS; // and the aftermath ends it

    // Counted here, since BullMQ's own limit spares scheduled jobs.
    const stalls = job.stalledCounter - forgivenStalls;
    if (stalls > this.settings.maxStalls) {
      throw new PermanentTaskError(
        `The task's worker died or hung ${stalls} times while running it`,
      );
    }

    const task =
      v <= ENVELOPE_VERSION ? this.registry.named(job.name) : undefined;
    try {
      if (!task) return await this.keepForAnotherRelease(job);
      const turn = job.repeatJobKey ? await this.schedules.turnOf(job) : 'go';
      if (turn !== 'go') return turn === 'wait' ? SOON_MS : turn;
      const mayWait =
        (task.options.concurrency && !keyed) || followsInQueue(job);
      const waits =
        // The release of format 1 retries a job without a word to its hold.
        (round &&
          job.data.forgivenStalls !== undefined &&
          (await this.retrier.follow(String(job.id)))) ||
        (mayWait && (await this.parking.park(job, task)));
      if (waits) return LONG_SLEEP_MS;
      if (!this.rollbacks.appliesTo(job, task)) return task;
      const found = await this.rollbacks.check(job);
      return found === 'run' ? task : found === 'wait' ? SOON_MS : found;
    } catch (error) {
      if (error instanceof QueueUnavailableError) return SOON_MS;
      throw error;
    }
  }

  private async keepForAnotherRelease(job: TaskJob): Promise<Verdict> {
    const { id = '', name, queueName: queue, data } = job;
    const { unknown, ...record } = recordOf(job);
    const look = job.attemptsStarted;
    const since = unknown?.look === look - 1 ? unknown.since : Date.now();
    const leftMs = since + this.settings.keepUnknownMs - Date.now();
    if (leftMs <= 0)
      throw new PermanentTaskError(`No worker knew the task "${name}" in time`);
    if (Date.now() - this.warnedAt > SOON_MS) {
      this.warnedAt = Date.now();
      const message = `Keeping the task "${name}" for a worker that knows it`;
      this.logger.warn(message, { taskId: id });
    }
    await answered(job.updateProgress({ ...record, unknown: { look, since } }));
    await this.wakeUps.whenKnown({ id, queue }, name, data.v);
    return Math.min(leftMs, LONG_SLEEP_MS);
  }
}
