import { Injectable } from '@nestjs/common';
import type { JobType } from 'bullmq';
import type { PageQuery } from '../../common/index.js';
import { TaskNotFoundError } from '../task.errors.js';
import type { TaskState } from '../task.types.js';
import {
  fromJob,
  fromNewJob,
  type JobQueue,
  type StoredTask,
} from './envelope.js';
import { Outbox } from './outbox.service.js';
import { answered } from './queue-backend.js';
import { stateOf } from './task-info.js';
import { QUEUED_STATES, TaskQueues } from './task-queues.service.js';

/** A UUID, or a tick of a schedule. Anything else could name one of BullMQ's own Redis keys. */
const TASK_ID =
  /^([\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|repeat:[\w.-]{1,100}:\d{1,16})$/;

/** How many jobs a list looks at, for each queue and BullMQ state. */
const LIST_WINDOW = 1000;

const JOB_STATES: Record<TaskState, readonly JobType[]> = {
  queued: QUEUED_STATES,
  running: ['active'],
  succeeded: ['completed'],
  failed: ['failed'],
  cancelled: [...QUEUED_STATES, 'active', 'failed'],
};

/** Reads committed tasks, wherever they are. */
@Injectable()
export class TaskReader {
  constructor(
    private readonly queues: TaskQueues,
    private readonly outbox: Outbox,
  ) {}

  /** Naming the `queue`, where it is known, spares asking the others. */
  async find(id: string, queue?: string): Promise<StoredTask | undefined> {
    if (!TASK_ID.test(id)) return undefined;
    const queues = queue ? [this.queues.get(queue)] : this.queues.all;
    if (!this.outbox.inUse) return this.findInQueues(id, queues);

    const task = await this.findInQueues(id, queues).catch(
      async (error: unknown) => {
        // A task that committed while Redis is down can still be shown.
        const [waiting] = await this.outbox.read(1, id);
        if (!waiting) throw error;
        return fromNewJob(waiting);
      },
    );
    if (task) return task;
    // It may leave the outbox between the two looks, hence the third.
    const [waiting] = await this.outbox.read(1, id);
    return waiting ? fromNewJob(waiting) : this.findInQueues(id, queues);
  }

  async require(id: string, queue?: string): Promise<StoredTask> {
    const task = await this.find(id, queue);
    if (!task) throw new TaskNotFoundError();
    return task;
  }

  /** One page, newest first, out of a window of 1,000 jobs for each queue and BullMQ state. */
  async list(
    query: PageQuery & { state?: TaskState },
  ): Promise<{ tasks: StoredTask[]; total: number }> {
    const { state, skip, take } = query;
    const found = new Map<
      string,
      Pick<StoredTask, 'id' | 'queue' | 'createdAt'>
    >();
    for await (const task of this.scan(state, LIST_WINDOW)) {
      const { id, queue, createdAt } = task; // not the payloads, which could fill the memory
      if (!state || stateOf(task) === state)
        found.set(id, { id, queue, createdAt });
    }
    const newest = [...found.values()].sort(
      (a, b) => b.createdAt - a.createdAt || (a.id < b.id ? -1 : 1),
    );
    const page = newest
      .slice(skip, skip + take)
      .map(({ id, queue }) => this.find(id, queue));
    return {
      tasks: (await Promise.all(page)).filter((task) => !!task),
      total: found.size,
    };
  }

  /** The tasks that may be in `state`, in the order that they move, so that none slips past. */
  async *scan(
    state: TaskState | undefined,
    window: number,
  ): AsyncGenerator<StoredTask> {
    yield* (await this.outbox.read(window)).map(fromNewJob);
    for (const queue of this.queues.all) {
      for (const jobState of new Set(
        state ? JOB_STATES[state] : Object.values(JOB_STATES).flat(),
      )) {
        const ids = await answered(queue.getRanges([jobState], 0, window - 1));
        // A few at a time, so that a list cannot take all connections from `enqueue`.
        while (ids.length > 0) {
          const jobs = await answered(
            Promise.all(ids.splice(0, 5).map((id) => queue.getJob(id))),
          );
          for (const job of jobs)
            if (job) yield fromJob(job, jobState === 'active');
        }
      }
    }
  }

  private async findInQueues(
    id: string,
    queues: JobQueue[],
  ): Promise<StoredTask | undefined> {
    const tasks = await answered(
      Promise.all(queues.map((queue) => readJob(queue, id))),
    );
    return tasks.find(Boolean);
  }
}

async function readJob(
  queue: JobQueue,
  id: string,
): Promise<StoredTask | undefined> {
  // The state first: a job that finishes between the two reads shows that in its own fields.
  const state = await queue.getJobState(id);
  const job = state === 'unknown' ? undefined : await queue.getJob(id);
  return job && fromJob(job, state === 'active');
}
