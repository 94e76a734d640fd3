import { Injectable } from '@nestjs/common';
import { setImmediate } from 'node:timers/promises';
import { detached } from '../../scope/index.js';
import { HoldSearch } from '../storage/holds/hold-search.repository.js';
import { Jobs, type ScannedTask } from '../storage/jobs.js';
import { Outbox } from '../storage/outbox.service.js';
import { distinct, PAGE_SIZE, toPages } from '../storage/pages.js';
import {
  fromNewJob,
  stateOf,
  type StoredTask,
} from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import {
  STAGES,
  TASK_STATES,
  type Place,
  type TaskState,
} from '../task-life.js';
import { Debouncer } from '../waiting/debouncer.service.js';
import { briefOf, toBrief, type Brief } from './brief.js';
import type { BulkFilter } from './operations.types.js';
import { TagSearch } from './tag-search.service.js';
import { TaskMatcher, type Extras } from './task-matcher.js';

/** How many tasks are in memory at once with their payloads. */
const READ_PAGE = 100;

/** Where the job of a task in each state can be, in the order that jobs move. The first release left a cancelled job where it was. */
const PLACES_OF: Record<TaskState, Place[]> = {
  queued: ['delayed', 'waiting'],
  running: ['active'],
  succeeded: ['completed'],
  failed: ['failed'],
  cancelled: ['delayed', 'waiting', 'failed'],
};

export interface FindOptions extends Extras {
  /** The states to find if the filter has no state. All by default. */
  states?: readonly TaskState[];
  /** Narrows where jobs are searched. */
  places?: Place[];
}

/** The tasks that one search has found so far. */
class Findings {
  readonly briefs = new Map<string, Brief>();
  /** The tasks whose payloads were too large to come with the scan. A text search must still read those. */
  readonly unread: string[] = [];

  constructor(readonly matcher: TaskMatcher) {}

  addTasks(tasks: Iterable<StoredTask>): void {
    for (const task of tasks)
      if (this.matcher.matchesTask(task))
        this.briefs.set(task.id, briefOf(task, this.matcher.withCauses));
  }

  addScanned(task: ScannedTask, queue: string, state: TaskState): void {
    const { text, withCauses } = this.matcher;
    if (text && !task.payload) this.unread.push(task.id);
    else if (!task.payload || text?.matches(task.payload))
      this.briefs.set(task.id, toBrief(task, queue, state, withCauses));
  }
}

/**
 * Searches all the committed tasks that are kept. A filter with ids, a tag or a batch is looked up in an
 * index. Any other filter takes a scan, which reads a few fields of every task. The scans of one process
 * run one after another, so that they cannot crowd out the workers.
 */
@Injectable()
export class TaskFinder {
  private lastScan: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
    private readonly outbox: Outbox,
    private readonly holds: HoldSearch,
    private readonly debouncer: Debouncer,
    private readonly tagSearch: TagSearch,
    private readonly reader: TaskReader,
  ) {}

  /** Oldest first. */
  async find(
    filter: BulkFilter,
    { states = TASK_STATES, places, ...extras }: FindOptions = {},
  ): Promise<Brief[]> {
    const matcher = new TaskMatcher(filter, states, extras);
    if (matcher.states.length === 0) return [];
    const found = new Findings(matcher);
    await detached(async () => {
      if (filter.ids) await this.read(filter.ids, found);
      else if (filter.tag) {
        for await (const task of this.tagSearch.find(filter.tag))
          found.addTasks([task]);
      } else if (filter.batch) {
        for await (const task of this.reader.members(filter.batch))
          found.addTasks([task]);
      } else {
        const scan = this.lastScan.then(() => this.scan(found, places));
        this.lastScan = scan.catch(() => {});
        await scan;
      }
    });
    return [...found.briefs.values()]
      .filter((brief) => matcher.matchesBrief(brief))
      .sort((a, b) => a.createdAt - b.createdAt);
  }

  /** Reads holds, outbox and queues in the order that tasks move through them, so that a moving task is not missed. */
  private async scan(found: Findings, places?: Place[]): Promise<void> {
    const { filter, states, scanFilter } = found.matcher;
    await this.debouncer.catchUp();
    const all = [...this.queues.names, ...(await this.queues.unregistered())];
    const queues = all.filter((name) => name === (filter.queue ?? name));
    const released = await this.scanHolds(queues, found);
    found.addTasks((await this.outbox.oldest()).map(fromNewJob));
    places ??= distinct(states.flatMap((state) => PLACES_OF[state]));
    for (const queue of queues) {
      for await (const page of this.jobs.scan(queue, places, scanFilter)) {
        for (const job of page.filter(({ id }) => !found.briefs.has(id)))
          found.addScanned(
            job,
            queue,
            stateOf(job.place, job.cancel, job.error),
          );
      }
    }
    await this.read(found.unread, found);
    // A task whose hold has just been released may have no job yet, or still the ended job from before its
    // retry. So these tasks are read by id.
    const onTheirWay = released.filter((id) => {
      const { state } = found.briefs.get(id) ?? {};
      if (!state) return states.includes('queued');
      return state === 'failed' || state === 'cancelled';
    });
    await this.read(onTheirWay, found);
    // A task that no request led to has its own id as its correlation id.
    if (filter.correlationId) await this.read([filter.correlationId], found);
  }

  /** Adds the held and ended tasks to `found`. Resolves with the ids of the released ones, which may not have a job yet. */
  private async scanHolds(
    queues: string[],
    found: Findings,
  ): Promise<string[]> {
    const { states, scanFilter } = found.matcher;
    const stages = Object.entries(STAGES).flatMap(([stage, state]) =>
      (states.includes(state) && stage !== 'standby') || stage === 'open'
        ? stage
        : [],
    );
    const holds = await this.holds.scan(queues, stages, scanFilter);
    const busyBatches = new Set<string>();
    if (holds.some(({ stage }) => stage === 'open')) {
      for (const queue of queues)
        for (const id of await this.reader.busyBatches(queue))
          busyBatches.add(id);
    }

    const released: string[] = [];
    for (const [index, hold] of holds.entries()) {
      if (index % PAGE_SIZE === 0) await setImmediate(); // running tasks get the thread meanwhile
      const { id, queue, stage, hasBegun } = hold;
      const runs = stage === 'open' && (hasBegun || busyBatches.has(id));
      if (stage === 'released') released.push(id);
      else found.addScanned(hold, queue, runs ? 'running' : STAGES[stage]);
    }
    return released;
  }

  private async read(ids: string[], found: Findings): Promise<void> {
    for (const page of toPages(ids, undefined, READ_PAGE))
      found.addTasks((await this.reader.findMany(page)).values());
  }
}
