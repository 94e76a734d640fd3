import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { TaskNotFoundError } from '../task.errors.js';
import { distinct, idsOf, toPages } from './bulk.js';
import type { Hold } from './hold.js';
import { Holds, WITH_DATA } from './holds.repository.js';
import { TASK_ID } from './ids.js';
import { Jobs } from './jobs.js';
import { answered } from './outage.js';
import { Outbox } from './outbox.service.js';
import {
  fromHold,
  fromJob,
  fromNewJob,
  type StoredTask,
} from './stored-task.js';
import { TaskQueues } from './task-queues.service.js';

type Found = Map<string, StoredTask>;

/** Reads tasks by id, wherever they are. Naming the `queue`, where it is known, spares asking the others. */
@Injectable()
export class TaskReader {
  constructor(
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
    private readonly outbox: Outbox,
    private readonly holds: Holds,
  ) {}

  /** A committed task. */
  async find(id: string, queue?: string): Promise<StoredTask | undefined> {
    return (await detached(() => this.findMany([id], queue))).get(id);
  }

  async require(id: string, queue?: string): Promise<StoredTask> {
    const task = await this.find(id, queue);
    if (!task) throw new TaskNotFoundError();
    return task;
  }

  /** Also sees what the surrounding transaction has written. */
  async findMany(ids: string[], queue?: string): Promise<Found> {
    const found = await this.glance(ids, queue);
    const missing = ids.filter((id) => !found.has(id));
    for (const task of await this.inQueues(missing, queue))
      found.set(task.id, task);
    return found;
  }

  /** `findMany`, except that it can miss a task that moves into its queue just then. */
  async glance(ids: string[], queue?: string): Promise<Found> {
    const found: Found = new Map();
    let outage: unknown;
    try {
      for (const task of await this.inQueues(ids, queue))
        found.set(task.id, task);
    } catch (error) {
      // A task that committed while Redis is down can still be shown.
      if (!this.outbox.inUse) throw error;
      outage = error;
    }

    // A job that did not succeed may have been retried, and be held again.
    const open = ids.filter((id) => {
      const { state = 'failed' } = found.get(id) ?? {};
      return isTaskId(id) && (state === 'failed' || state === 'cancelled');
    });
    for (const hold of await answered(this.holds.find(open, WITH_DATA))) {
      const job = found.get(hold.id);
      if (hold.adopted || !this.queues.names.includes(hold.queue)) continue;
      if (outage && hold.round > 0) continue;
      if (!job || isAhead(hold, job))
        found.set(hold.id, await this.show(hold, job));
    }
    const missing = open.filter((id) => !found.has(id));
    for (const job of await this.outbox.find(missing))
      found.set(job.opts.jobId, fromNewJob(job));
    if (outage && missing.some((id) => !found.has(id))) throw outage;
    return found;
  }

  /** A batch's members in their order. Those that have ended are kept for as long as it is. */
  async *members(batch: string): AsyncGenerator<StoredTask> {
    for await (const page of this.holds.members(batch, WITH_DATA)) {
      const released = page.filter(({ stage }) => stage === 'released');
      const live = await this.findMany(idsOf(released), page[0]?.queue);
      yield* page.map((hold) => live.get(hold.id) ?? fromHold(hold));
    }
  }

  /** The batches that have a member running. */
  async busyBatches(queue: string): Promise<string[]> {
    const active = await answered(
      this.queues.get(queue).getRanges(['active'], 0, -1),
    ).catch(() => []);
    return distinct((await this.holds.find(active)).map(({ batch }) => batch));
  }

  private async inQueues(ids: string[], queue?: string): Promise<StoredTask[]> {
    const names = queue ? [queue] : this.queues.names;
    const wanted = names.flatMap((queue) =>
      ids.filter(isTaskId).map((id) => ({ id, queue })),
    );
    const pages = await Promise.all(
      toPages(wanted).map(([queue, page]) =>
        this.jobs.read(
          queue,
          page.map(({ id }) => id),
        ),
      ),
    );
    return pages.flat().map((job) => fromJob(job, job.place));
  }

  /** A hold as a task. `job` is what is left of it in the queue from before a retry. */
  private async show(hold: Hold, job?: StoredTask): Promise<StoredTask> {
    const task = fromHold(hold);
    task.run.progress ??= job?.run.progress;
    task.place = job?.place;
    if (hold.stage === 'open' && (await this.hasBegun(hold)))
      task.state = 'running';
    return task;
  }

  private async hasBegun({ id, queue, counts }: Hold): Promise<boolean> {
    if (counts && counts.succeeded + counts.failed > 0) return true;
    return (await this.busyBatches(queue)).includes(id);
  }
}

function isTaskId(id: unknown): boolean {
  return typeof id === 'string' && TASK_ID.test(id);
}

/** Whether a hold knows of a retry that its ended job does not. */
function isAhead(hold: Hold, job: StoredTask): boolean {
  return hold.round > (job.data.round ?? 0) && !hold.parked;
}
