import { Injectable } from '@nestjs/common';
import { ApplicationLifetime, callerToCarry } from '../../scope/index.js';
import { TaskCanceller } from '../control/task-canceller.service.js';
import { objectionTo, STATES_FOR } from '../control/task-control.service.js';
import { TaskRetrier } from '../control/task-retrier.service.js';
import { demand } from '../enqueue/option-checks.js';
import { newJob } from '../enqueue/task-drafts.service.js';
import { Loop } from '../loop.js';
import { idsOf } from '../storage/bulk.js';
import { announce } from '../storage/chunk-log.js';
import { AT_ONCE, toHold, type Hold } from '../storage/hold.js';
import { Holds, WITH_DATA } from '../storage/holds.repository.js';
import { BULK } from '../storage/ids.js';
import { answered } from '../storage/outage.js';
import { decode, encode } from '../storage/plain-data.js';
import { fromHold, type Run, type StoredTask } from '../storage/stored-task.js';
import { onceCommitted } from '../storage/task-database.js';
import { DEFAULT_QUEUE, TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import type { BulkFilter, BulkProgress } from './operations.types.js';
import { TaskFinder } from './task-finder.service.js';

const POLL_MS = 2000;
/** Another process takes over from one that has not finished a page for this long. */
const LEASE_MS = 10_000;
const PAGE_SIZE = 200;

type BulkAction = 'retry' | 'cancel';

/**
 * Retries or cancels all the tasks that match a filter. The action is a hold that any process works
 * on, so it needs neither a worker nor an unpaused queue. It leaves out what came or failed after it.
 */
@Injectable()
export class BulkActions {
  private readonly loop: Loop;

  constructor(
    private readonly holds: Holds,
    private readonly dispatcher: Dispatcher,
    private readonly finder: TaskFinder,
    private readonly reader: TaskReader,
    private readonly retrier: TaskRetrier,
    private readonly canceller: TaskCanceller,
    private readonly queues: TaskQueues,
    private readonly lifetime: ApplicationLifetime,
  ) {
    this.loop = new Loop('do a bulk action', () => this.pass(), lifetime);
  }

  async start(action: BulkAction, filter: BulkFilter): Promise<StoredTask> {
    demand(
      Object.values(filter).some((value) => value !== undefined),
      `A bulk ${action} needs at least one filter`,
    );
    demand(
      !filter.state || STATES_FOR[action].includes(filter.state),
      `The state for a bulk ${action} must be ${STATES_FOR[action].join(' or ')}`,
    );
    const kind = {
      name: BULK + action,
      queue: DEFAULT_QUEUE,
      access: 'admin',
    } as const;
    const payload = encode(filter, 'filter', Infinity);
    const job = newJob(kind, { v: 1, payload }, {}, callerToCarry());
    const hold: Hold = {
      ...toHold(job, { latestAt: 0 }),
      stage: 'working',
      lookAt: undefined,
      run: toRun(job.opts.timestamp, { total: null, done: 0, skipped: 0 }),
    };
    await answered(this.holds.insert([hold]));
    onceCommitted(this.loop.wake);
    return fromHold(hold);
  }

  private async pass(): Promise<number> {
    const [hold] = await this.holds.load(
      `update task_holds set "latestAt" = $3 where realm = $1 and id = (
         select id from task_holds where realm = $1 and stage = 'working' and "latestAt" < $2
          order by position limit 1 for update skip locked)
       returning ${WITH_DATA}`,
      Date.now(),
      Date.now() + LEASE_MS,
    );
    if (!hold) return POLL_MS;
    try {
      await this.work(hold);
    } finally {
      // After a shutdown or an outage, whoever comes first goes on at once.
      await this.save(hold, { latestAt: 0 }).catch(() => {});
    }
    return this.lifetime.stopping.cancelled ? POLL_MS : 0;
  }

  private async work(hold: Hold): Promise<void> {
    const { name, data, run, createdAt } = fromHold(hold);
    const action = name.slice(BULK.length) as BulkAction;
    const filter = decode(data.payload) as BulkFilter;
    // What was cancelled on purpose comes back only when it is asked for.
    const states =
      action === 'retry' && !filter.ids
        ? (['failed'] as const)
        : STATES_FOR[action];
    const found = (await this.finder.find(filter, states)).filter(
      (task) =>
        Math.max(task.createdAt, task.finishedAt) <= createdAt &&
        !task.name.startsWith(BULK),
    );
    const progress = decode(String(run.progress)) as BulkProgress;
    const total = (progress.total ??= filter.ids
      ? new Set(filter.ids).size
      : found.length);

    for (let from = 0; from < found.length; from += PAGE_SIZE) {
      const changes = {
        run: toRun(createdAt, progress),
        latestAt: Date.now() + LEASE_MS,
      };
      if (!(await this.save(hold, changes))) return; // it was cancelled, or taken over
      if (this.lifetime.stopping.cancelled) return;
      const page = idsOf(found.slice(from, from + PAGE_SIZE));
      const done = await this.act(action, page, createdAt);
      progress.done = Math.min(progress.done + done, total);
    }
    progress.skipped = total - progress.done;
    const end = {
      stage: 'succeeded',
      endedAt: Date.now(),
      lookAt: AT_ONCE,
    } as const;
    await this.save(hold, { ...end, run: toRun(createdAt, progress) });
    this.dispatcher.wake();
  }

  /** Resolves with how many of the tasks were still as they had been found. */
  private async act(
    action: BulkAction,
    ids: string[],
    startedAt: number,
  ): Promise<number> {
    const found = await this.reader.findMany(ids);
    const tasks = ids
      .flatMap((id) => found.get(id) ?? [])
      .filter((task) => !objectionTo(action, task))
      .filter(({ run }) => (run.finishedAt ?? 0) <= startedAt);
    await (action === 'retry'
      ? this.retrier.retry(tasks)
      : this.canceller.cancel(tasks));
    return tasks.length;
  }

  /** Only while this process has the lease, which it tells. */
  private async save(hold: Hold, changes: Partial<Hold>): Promise<boolean> {
    const { id, stage, latestAt, endedAt, lookAt, run } = {
      ...hold,
      ...changes,
    };
    const saved = await this.holds.exclusively(() =>
      this.holds.query(
        `update task_holds set stage = $4, "latestAt" = $5, "endedAt" = $6, "lookAt" = $7, run = $8
          where realm = $1 and id = $2 and stage = 'working' and "latestAt" = $3 returning id`,
        id,
        hold.latestAt,
        stage,
        latestAt,
        endedAt,
        lookAt,
        run,
      ),
    );
    Object.assign(hold, changes);
    await announce(this.queues.get(hold.queue), id);
    return saved.length > 0;
  }
}

function toRun(startedAt: number, progress: BulkProgress): string {
  const run: Run = {
    attempts: 1,
    startedAt,
    progress: JSON.stringify(progress),
  };
  return JSON.stringify(run);
}
