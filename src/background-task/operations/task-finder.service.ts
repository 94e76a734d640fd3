import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { distinct } from '../storage/pages.js';
import { HoldSearch } from '../storage/holds/hold-search.repository.js';
import { Jobs, type ScanFilter } from '../storage/jobs.js';
import { Outbox } from '../storage/outbox.service.js';
import { fromStoredError } from '../storage/stored-error.js';
import {
  callerOf,
  fromNewJob,
  stateOf,
  type StoredTask,
} from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import {
  isFinal,
  STAGES,
  TASK_STATES,
  type Place,
  type TaskState,
} from '../task-life.js';
import { Debouncer } from '../waiting/debouncer.service.js';
import type { BulkFilter } from './operations.types.js';
import { TagSearch } from './tag-search.service.js';

/** What a search keeps of a task. */
export interface Brief {
  id: string;
  queue: string;
  name: string;
  state: TaskState;
  createdAt: number;
  finishedAt: number;
  /** The name of its last error. */
  error?: string;
}

/** Where the job of a task in each state can be, in the order that jobs move. The first release left a cancelled job where it was. */
const PLACES_OF: Record<TaskState, Place[]> = {
  queued: ['delayed', 'waiting'],
  running: ['active'],
  succeeded: ['completed'],
  failed: ['failed'],
  cancelled: ['delayed', 'waiting', 'failed'],
};

/**
 * Searches all the committed tasks that are kept, without their payloads. It reads holds, outbox and queues
 * in the order that tasks move through them, so that a moving task is not missed. The searches of one process
 * run one after another, so that they cannot crowd out the workers.
 */
@Injectable()
export class TaskFinder {
  private turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
    private readonly outbox: Outbox,
    private readonly holds: HoldSearch,
    private readonly debouncer: Debouncer,
    private readonly tagSearch: TagSearch,
    private readonly reader: TaskReader,
  ) {}

  /** Oldest first. `states` apply if the filter has no state. `places` narrows where jobs are searched. */
  find(
    filter: BulkFilter,
    states: readonly TaskState[] = TASK_STATES,
    places?: Place[],
  ): Promise<Brief[]> {
    const wanted = filter.state ? [filter.state] : states;
    const where =
      places ?? distinct(wanted.flatMap((state) => PLACES_OF[state]));
    const found = detached(() =>
      this.turn.then(() => this.candidates(filter, wanted, where)),
    );
    this.turn = found.then(
      () => {},
      () => {},
    );
    return found.then((briefs) =>
      briefs
        .filter(({ state }) => wanted.includes(state))
        .filter(({ error }) => error === (filter.error ?? error))
        .sort((a, b) => a.createdAt - b.createdAt),
    );
  }

  /** The tasks that match every field of the filter except its state and its error. */
  private async candidates(
    filter: BulkFilter,
    states: readonly TaskState[],
    places: Place[],
  ): Promise<Brief[]> {
    const found = new Map<string, Brief>();
    const add = (tasks: Iterable<StoredTask>): void => {
      for (const task of tasks)
        if (matches(task, filter)) found.set(task.id, briefOf(task));
    };
    const read = async (ids: string[]): Promise<void> =>
      add((await this.reader.findMany(ids)).values());

    if (filter.ids) await read(filter.ids);
    else if (filter.tag) {
      for await (const task of this.tagSearch.find(filter.tag)) add([task]);
    } else if (filter.batch) {
      for await (const task of this.reader.members(filter.batch)) add([task]);
    } else {
      await this.debouncer.catchUp();
      const all = [...this.queues.names, ...(await this.queues.unregistered())];
      const names = all.filter((name) => name === (filter.queue ?? name));
      const scanFilter = scanFilterOf(filter);
      const released = await this.findHolds(names, states, scanFilter, found);
      add((await this.outbox.oldest()).map(fromNewJob));
      for (const name of names)
        await this.findJobs(name, places, scanFilter, found);
      // On its way to the queue, a task has no job yet, or still the one from before its retry.
      await read(
        released.filter((id) => {
          const { state } = found.get(id) ?? {};
          if (!state) return states.includes('queued');
          return state === 'failed' || state === 'cancelled';
        }),
      );
      // A task that no request led to has its own id as its correlation id.
      if (filter.correlationId) await read([filter.correlationId]);
    }
    return [...found.values()];
  }

  /** Adds the held and ended tasks to `found`. Resolves with the ids of the released ones, which may not have a job yet. */
  private async findHolds(
    queues: string[],
    states: readonly TaskState[],
    filter: ScanFilter,
    found: Map<string, Brief>,
  ): Promise<string[]> {
    const stages = Object.entries(STAGES).flatMap(([stage, state]) =>
      (states.includes(state) && stage !== 'standby') || stage === 'open'
        ? stage
        : [],
    );
    const holds = await this.holds.briefs(queues, stages, filter);
    const busy = new Set<string>();
    for (const queue of holds.some(({ stage }) => stage === 'open')
      ? queues
      : [])
      for (const id of await this.reader.busyBatches(queue)) busy.add(id);

    const released: string[] = [];
    for (const { stage, hasBegun, error, ...hold } of holds) {
      const runs = stage === 'open' && (hasBegun || busy.has(hold.id));
      const state = runs ? 'running' : STAGES[stage];
      if (stage === 'released') released.push(hold.id);
      else found.set(hold.id, { ...hold, state, error: nameOf(error, state) });
    }
    return released;
  }

  private async findJobs(
    queue: string,
    places: Place[],
    scanFilter: ScanFilter,
    found: Map<string, Brief>,
  ): Promise<void> {
    for await (const page of this.jobs.scan(queue, places, scanFilter)) {
      for (const job of page) {
        const { id, name, createdAt } = job;
        if (found.has(id)) continue;
        const state = stateOf(job.place, job.cancel, job.error);
        const finishedAt = job.finishedAt ?? 0;
        const error = nameOf(job.error, state);
        found.set(id, { id, queue, name, state, createdAt, finishedAt, error });
      }
    }
  }
}

/** The caller is matched as JSON text. Quotes inside values are escaped there, so each piece can match only its own field. */
function scanFilterOf({
  name,
  since,
  tenant,
  correlationId,
}: BulkFilter): ScanFilter {
  const caller = Object.entries({ tenant, correlationId })
    .filter(([, value]) => value !== undefined)
    .map(([field, value]) => `"${field}":${JSON.stringify(value)}`);
  return { name, since: since?.getTime(), caller };
}

function matches(task: StoredTask, filter: BulkFilter): boolean {
  const fields = { ...callerOf(task), ...task, batch: task.data.batch };
  return (
    task.createdAt >= (filter.since?.getTime() ?? 0) &&
    (!filter.tag || Boolean(task.data.tags?.includes(filter.tag))) &&
    (['name', 'queue', 'tenant', 'correlationId', 'batch'] as const).every(
      (field) => fields[field] === (filter[field] ?? fields[field]),
    )
  );
}

function briefOf(task: StoredTask): Brief {
  const { id, queue, name, state, createdAt, run } = task;
  const finishedAt = isFinal(state) ? (run.finishedAt ?? 0) : 0;
  const error = nameOf(run.error, state);
  return { id, queue, name, state, createdAt, finishedAt, error };
}

function nameOf(
  stored: string | null | undefined,
  state: TaskState,
): string | undefined {
  if (state === 'cancelled') return 'TaskCancelledError';
  return stored && state !== 'succeeded'
    ? fromStoredError(stored).name
    : undefined;
}
