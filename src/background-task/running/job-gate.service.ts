import { Injectable, Logger } from '@nestjs/common';
import { TaskSettings } from '../background-task.options.js';
import {
  ENVELOPE_VERSION,
  overdueMs,
  recordOf,
  type TaskJob,
} from '../storage/envelope.js';
import { answered } from '../storage/queue-backend.js';
import { stateOf } from '../storage/task-info.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskRegistry } from '../task-registry.service.js';
import {
  PermanentTaskError,
  QueueUnavailableError,
  TaskCancelledError,
} from '../task.errors.js';
import { isFinal } from '../task.types.js';

const MIN_LOOK_MS = 100;
const MAX_LOOK_MS = 5000;

/** Run this task, put the job back for this many milliseconds, or drop a schedule's tick. */
type Verdict = TaskDefinition | number | 'skip';

/** Decides whether a job that a worker has taken may run now. Throws for one that never may. */
@Injectable()
export class JobGate {
  private readonly logger = new Logger('BackgroundTask');

  constructor(
    private readonly registry: TaskRegistry,
    private readonly reader: TaskReader,
    private readonly queues: TaskQueues,
    private readonly settings: TaskSettings,
  ) {}

  async admit(job: TaskJob): Promise<Verdict> {
    const { v, cancel, after, forgivenStalls = 0 } = job.data;
    if (cancel) throw new TaskCancelledError(cancel.reason);

    // Counted here, since BullMQ's own limit spares scheduled jobs and survives a manual retry.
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
      if (after && !recordOf(job).released) {
        if (!(await this.release(job, after))) return await this.later(job);
        if (overdueMs(job) < 0) return -overdueMs(job);
      }
      return (job.repeatJobKey && (await this.giveWay(job))) || task;
    } catch (error) {
      if (error instanceof QueueUnavailableError) return MAX_LOOK_MS;
      throw error;
    }
  }

  /** When to look again: after a tenth of the time waited so far, so that long waits cost little. */
  private async later(job: TaskJob): Promise<number> {
    const usual = Math.min(
      Math.max((Date.now() - job.timestamp) / 10, MIN_LOOK_MS),
      MAX_LOOK_MS,
    );
    const limit = this.queues.options.find(
      ({ name }) => name === job.queueName,
    )?.rateLimit;
    if (!limit) return usual;
    // Each look counts against a rate limit, so all of them together must take half of it at most.
    const delayed = await answered(
      this.queues.get(job.queueName).getDelayedCount(),
    );
    return Math.max(usual, (2 * (delayed + 1) * limit.perMs) / limit.max);
  }

  private keepForAnotherRelease(job: TaskJob): Promise<Verdict> {
    if (overdueMs(job) > this.settings.keepUnknownMs) {
      throw new PermanentTaskError(
        `No worker knew the task "${job.name}" in time`,
      );
    }
    if (job.attemptsStarted === 1) {
      this.logger.warn(
        `Keeping the task "${job.name}" for a worker that knows it`,
        { taskId: job.id },
      );
    }
    return this.later(job);
  }

  /** Whether the predecessor has succeeded. If it no longer can, this cancels the continuation. */
  private async release(job: TaskJob, after: string): Promise<boolean> {
    const predecessor = await this.reader.find(after);
    const state = predecessor && stateOf(predecessor);
    if (state && !isFinal(state)) return false;
    if (state === 'succeeded') {
      await answered(job.updateProgress({ ...recordOf(job), released: true }));
      return true;
    }
    const reason = `Its predecessor ${after} ${state ? `ended as ${state}` : 'is no longer kept'}`;
    const cancel = { reason, at: Date.now(), attempts: job.attemptsMade };
    await answered(job.updateData({ ...job.data, cancel }));
    throw new TaskCancelledError(reason);
  }

  /** Ticks of one schedule never overlap: a new one is dropped, and a retry of an old one waits. */
  private async giveWay(job: TaskJob): Promise<Verdict | undefined> {
    const prefix = `repeat:${job.repeatJobKey}:`;
    const active = await answered(
      this.queues.get(job.queueName).getRanges(['active'], 0, -1),
    );
    const others = active.filter(
      (id) => id.startsWith(prefix) && id !== job.id,
    );
    if (others.length === 0) return undefined;
    const isNew =
      job.attemptsMade === 0 && others.some((id) => id < String(job.id));
    return isNew ? 'skip' : this.later(job);
  }
}
