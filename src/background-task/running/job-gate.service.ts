import { Injectable, Logger } from '@nestjs/common';
import { TaskSettings } from '../background-task.options.js';
import {
  ENVELOPE_VERSION,
  recordOf,
  type TaskJob,
} from '../storage/envelope.js';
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

/** `later` puts the job back without using an attempt. `skip` drops a schedule's tick. */
type Verdict = TaskDefinition | 'later' | 'skip';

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
    if (!task) return this.keepForAnotherRelease(job);
    try {
      if (after && !recordOf(job).released && !(await this.release(job, after)))
        return 'later';
    } catch (error) {
      if (error instanceof QueueUnavailableError) return 'later';
      throw error;
    }
    return (job.repeatJobKey && (await this.giveWay(job))) || task;
  }

  private keepForAnotherRelease(job: TaskJob): Verdict {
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
    return 'later';
  }

  /** Whether the predecessor has succeeded. If it no longer can, this cancels the continuation. */
  private async release(job: TaskJob, after: string): Promise<boolean> {
    const predecessor = await this.reader.find(after);
    const state = predecessor && stateOf(predecessor);
    if (state && !isFinal(state)) return false;
    if (state === 'succeeded') {
      await job.updateProgress({ ...recordOf(job), released: true });
      return true;
    }
    const reason = `Its predecessor ${after} ${state ? `ended as ${state}` : 'is no longer kept'}`;
    const cancel = { reason, at: Date.now(), attempts: job.attemptsMade };
    await job.updateData({ ...job.data, cancel });
    throw new TaskCancelledError(reason);
  }

  /** Ticks of one schedule never overlap: a new one is dropped, and a retry of an old one waits. */
  private async giveWay(job: TaskJob): Promise<Verdict | undefined> {
    const prefix = `repeat:${job.repeatJobKey}:`;
    const active = await this.queues
      .get(job.queueName)
      .getRanges(['active'], 0, -1);
    const others = active.filter(
      (id) => id.startsWith(prefix) && id !== job.id,
    );
    if (others.length === 0) return undefined;
    const isNew =
      job.attemptsMade === 0 && others.some((id) => id < String(job.id));
    return isNew ? 'skip' : 'later';
  }
}

/** How long ago the job was first due. */
export function overdueMs(job: TaskJob): number {
  return Math.max(0, Date.now() - job.timestamp - (job.opts.delay ?? 0));
}
