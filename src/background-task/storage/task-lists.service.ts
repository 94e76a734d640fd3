import { Injectable } from '@nestjs/common';
import type { JobType } from 'bullmq';
import type { PageQuery } from '../../common/index.js';
import type { TaskState } from '../task-life.js';
import { idsOf } from './bulk.js';
import { Holds, WITH_DATA } from './holds.repository.js';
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
import { TaskReader } from './task-reader.service.js';

/** How many tasks a list looks at, for each queue and place. */
const LIST_WINDOW = 1000;
/** Read a few at a time, since their payloads could fill the memory. */
const READ_AT_ONCE = 100;

const QUEUED: JobType[] = ['delayed', 'prioritized', 'waiting'];
const JOB_TYPES: Record<TaskState, JobType[]> = {
  queued: QUEUED,
  running: ['active'],
  succeeded: ['completed'],
  failed: ['failed'],
  cancelled: [...QUEUED, 'active', 'failed'],
};

/** Reads many committed tasks. */
@Injectable()
export class TaskLists {
  constructor(
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
    private readonly outbox: Outbox,
    private readonly holds: Holds,
    private readonly reader: TaskReader,
  ) {}

  /** One page, newest first, out of a window of 1,000 tasks for each queue and place. */
  async page(
    query: PageQuery & { state?: TaskState },
  ): Promise<{ tasks: StoredTask[]; total: number }> {
    const { state, skip, take } = query;
    const createdAt = new Map<string, number>();
    for await (const task of this.scan(state, LIST_WINDOW)) {
      if (!state || task.state === state)
        createdAt.set(task.id, task.createdAt);
    }
    const ids = [...createdAt]
      .sort(([a, aTime], [b, bTime]) => bTime - aTime || (a < b ? -1 : 1))
      .slice(skip, skip + take)
      .map(([id]) => id);
    const found = await this.reader.findMany(ids);
    const tasks = ids.flatMap((id) => found.get(id) ?? []);
    return { tasks, total: createdAt.size };
  }

  /** The tasks that may be in `state`, in the order that they move, so that none slips past. */
  async *scan(
    state: TaskState | undefined,
    window: number,
  ): AsyncGenerator<StoredTask> {
    const held = await this.holds.query<{ id: string }>(
      `select id from (
         select id, row_number() over (partition by stage order by position desc) as rank
           from task_holds where realm = $1 and adopted is null) as ranked
        where rank <= $2`,
      window,
    );
    for (const ids of inParts(idsOf(held)))
      yield* (await this.reader.findMany(ids)).values();
    const seen = new Set(idsOf(held));

    yield* (await this.outbox.oldest(window)).map(fromNewJob);
    const types = state ? JOB_TYPES[state] : Object.values(JOB_TYPES).flat();
    for (const queue of this.queues.all) {
      for (const type of new Set(types)) {
        const all = await answered(queue.getRanges([type], 0, window - 1));
        for (const ids of inParts(all.filter((id) => !seen.has(id)))) {
          for (const job of await this.jobs.read(queue.name, ids))
            yield fromJob(job, job.place);
        }
      }
    }
  }

  /** A batch's members in their order. Those that have ended are kept for as long as it is. */
  async *members(batch: string): AsyncGenerator<StoredTask> {
    for await (const page of this.holds.members(batch, WITH_DATA)) {
      const released = page.filter(({ stage }) => stage === 'released');
      const live = await this.reader.findMany(idsOf(released), page[0]?.queue);
      yield* page.map((hold) => live.get(hold.id) ?? fromHold(hold));
    }
  }
}

function* inParts(ids: string[]): Generator<string[]> {
  for (let from = 0; from < ids.length; from += READ_AT_ONCE)
    yield ids.slice(from, from + READ_AT_ONCE);
}
