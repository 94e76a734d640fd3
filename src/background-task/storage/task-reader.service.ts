import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { TaskNotFoundError } from '../task.errors.js';
import { Edits } from './holds/edits.repository.js';
import type { Hold } from './holds/hold.js';
import { Holds } from './holds/holds.repository.js';
import { TASK_ID } from './ids.js';
import { Jobs } from './jobs.js';
import { answered } from './outage.js';
import { Outbox } from './outbox.service.js';
import { distinct, idsOf, toPages } from './pages.js';
import {
  fromHold,
  fromJob,
  fromNewJob,
  type StoredTask,
} from './stored-task.js';
import { TaskQueues } from './task-queues.service.js';

type Found = Map<string, StoredTask>;

/**
 * Reads tasks by id, wherever they are: in a queue, in a hold, in the outbox or among the edits. A
 * caller that knows the task's `queue` names it, and the other queues are then not asked.
 */
@Injectable()
export class TaskReader {
  constructor(
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
    private readonly outbox: Outbox,
    private readonly holds: Holds,
    private readonly edits: Edits,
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

  /**
   * Also sees what the surrounding transaction has written. The id of a debounced enqueue that was
   * merged into another task gives that task, which has another id.
   */
  async findMany(ids: string[], queue?: string): Promise<Found> {
    const found = await this.findQuickly(ids, queue);
    const missing = (): string[] =>
      ids.filter((id) => isTaskId(id) && !found.has(id));
    const add = (tasks: Iterable<StoredTask>): void => {
      for (const task of tasks) found.set(task.id, task);
    };

    // A task moves from the edits to a hold, and from a hold or the outbox to its queue. Reading in
    // that order cannot miss a task that moves meanwhile.
    for (const edit of await answered(
      this.edits.find(missing(), { withData: true }),
    )) {
      const task = edit.mergedInto
        ? (await this.findMany([edit.mergedInto])).get(edit.mergedInto)
        : fromHold(edit);
      if (task) found.set(edit.id, task);
    }
    await this.addHeld(missing(), found);
    if (missing().length === 0) return found;
    const everywhere = [
      ...this.queues.names,
      ...(await this.queues.unregistered()),
    ];
    add(await this.inQueues(missing(), everywhere));
    return found;
  }

  /** `findMany` in fewer queries. It misses a task that moves just then, an edit, and a job in a queue that is not registered. */
  async findQuickly(ids: string[], queue?: string): Promise<Found> {
    const found: Found = new Map();
    let outage: unknown;
    try {
      const names = queue ? [queue] : this.queues.names;
      for (const task of await this.inQueues(ids, names))
        found.set(task.id, task);
    } catch (error) {
      // A task that has committed while Redis is down can still be shown.
      if (!this.outbox.inUse) throw error;
      outage = error;
    }

    // A job that did not succeed may have been retried, and then its hold has the present state.
    const unsure = ids.filter((id) => {
      const { state = 'failed' } = found.get(id) ?? {};
      return isTaskId(id) && (state === 'failed' || state === 'cancelled');
    });
    await this.addHeld(unsure, found, { neverReleased: Boolean(outage) });
    const missing = unsure.filter((id) => !found.has(id));
    for (const job of await this.outbox.find(missing))
      found.set(job.opts.jobId, fromNewJob(job));
    if (outage && missing.some((id) => !found.has(id))) throw outage;
    return found;
  }

  /** Those of these ids that have a job in this queue or in the outbox. No job's payload is read. */
  async existing(ids: string[], queue: string): Promise<string[]> {
    const unsent = await this.outbox.find(ids);
    const jobs = await this.jobs.locate(queue, ids);
    return [...unsent.map(({ opts }) => opts.jobId), ...idsOf(jobs)];
  }

  /** A batch's members in their order. A member that has ended is kept for as long as its batch is. */
  async *members(batch: string): AsyncGenerator<StoredTask> {
    for await (const all of this.holds.members(batch)) {
      for (const page of toPages(all, ({ size }) => size)) {
        const released = page.filter(({ stage }) => stage === 'released');
        const found = await this.findMany(idsOf(released), page[0].queue);
        const others = idsOf(page).filter((id) => !found.has(id));
        for (const hold of await this.holds.findWhole(others))
          found.set(hold.id, fromHold(hold));
        yield* page.flatMap(({ id }) => found.get(id) ?? []);
      }
    }
  }

  /** The ids of the batches that have a member running in this queue. */
  async busyBatches(queue: string): Promise<string[]> {
    const active = await answered(
      this.queues.get(queue).getRanges(['active'], 0, -1),
    ).catch(() => []);
    return distinct((await this.holds.find(active)).map(({ batch }) => batch));
  }

  private async inQueues(
    ids: string[],
    names: string[],
  ): Promise<StoredTask[]> {
    const wanted = ids.filter(isTaskId);
    const jobs = await Promise.all(
      names.map((queue) => this.jobs.read(queue, wanted)),
    );
    return jobs.flat().map((job) => fromJob(job, job.place));
  }

  /**
   * Reads these tasks' holds, and puts each task into `found` from its hold or from its job, whichever is
   * newer. While the queue's server is down, pass `neverReleased`: only a task that has never had a job can
   * be shown from its hold alone.
   */
  private async addHeld(
    ids: string[],
    found: Found,
    { neverReleased = false } = {},
  ): Promise<void> {
    for (const hold of await answered(this.holds.findWhole(ids))) {
      if (hold.predecessorOnly || (neverReleased && hold.round > 0)) continue;
      let job = found.get(hold.id);
      // The job of a released hold may be in a queue that was not asked, or may have arrived since.
      if (!job && hold.round > 0)
        [job] = await this.inQueues([hold.id], [hold.queue]);
      const isAhead = !job || knowsOfRetry(hold, job);
      found.set(hold.id, job && !isAhead ? job : await this.show(hold, job));
    }
  }

  /** A hold as a task. `job` is what is left of the task in its queue from before a retry. */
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

/** Whether a hold has been retried since its job ended. */
function knowsOfRetry(hold: Hold, job: StoredTask): boolean {
  return hold.round > (job.data.round ?? 0) && !hold.hasSleepingJob;
}
