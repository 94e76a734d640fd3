import { Injectable } from '@nestjs/common';
import { ApplicationLifetime, callerToCarry } from '../../scope/index.js';
import { TaskCanceller } from '../control/task-canceller.service.js';
import { objectionTo, STATES_FOR } from '../control/task-control.service.js';
import { TaskDeleter } from '../control/task-deleter.service.js';
import { TaskRetrier } from '../control/task-retrier.service.js';
import { demand } from '../enqueue/option-checks.js';
import { newJob } from '../enqueue/task-drafts.service.js';
import type { Loop } from '../loop.js';
import { idsOf } from '../storage/pages.js';
import { TaskActions } from '../storage/actions.repository.js';
import { announce } from '../storage/chunk-log.js';
import { AT_ONCE, toHold, type Hold } from '../storage/holds/hold.js';
import {
  BulkLeases,
  type BulkLease,
} from '../storage/holds/bulk-leases.repository.js';
import { BATCH, BULK } from '../storage/ids.js';
import { answered } from '../storage/outage.js';
import { decode, encode } from '../storage/plain-data.js';
import { Poller } from '../storage/poller.service.js';
import {
  callerOf,
  fromHold,
  type Run,
  type StoredTask,
} from '../storage/stored-task.js';
import { onceCommitted } from '../storage/task-database.js';
import { DEFAULT_QUEUE, TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import type { BulkFilter, BulkProgress } from './operations.types.js';
import { TaskFinder } from './task-finder.service.js';

/**
 * A process works on a bulk action under a lease. If it finishes no page of tasks for this long, another
 * process takes the action over.
 */
const LEASE_MS = 10_000;
const PAGE_SIZE = 200;

export type BulkAction = 'retry' | 'cancel' | 'delete';

/**
 * Retries, cancels or deletes all the tasks that match a filter. The action is a hold that any process works
 * on, so it needs neither a worker nor an unpaused queue. It leaves out the tasks that were created, or that ended, after it began.
 */
@Injectable()
export class BulkActions {
  private readonly loop: Loop;

  constructor(
    private readonly leases: BulkLeases,
    private readonly dispatcher: Dispatcher,
    private readonly finder: TaskFinder,
    private readonly reader: TaskReader,
    private readonly retrier: TaskRetrier,
    private readonly canceller: TaskCanceller,
    private readonly deleter: TaskDeleter,
    private readonly actions: TaskActions,
    private readonly queues: TaskQueues,
    private readonly lifetime: ApplicationLifetime,
    poller: Poller,
  ) {
    this.loop = poller.loop(
      'do a bulk action',
      () => leases.nextFree(),
      () => this.pass(),
    );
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
    demand(
      !filter.unfinished || action === 'cancel',
      `A bulk ${action} reaches no unfinished task`,
    );
    const kind = {
      name: BULK + action,
      queue: DEFAULT_QUEUE,
      access: 'admin',
    } as const;
    const payload = encode(filter, 'filter', Infinity);
    const job = newJob(kind, { v: 1, payload }, {}, callerToCarry());
    const hold: Hold = {
      ...toHold(job, {}),
      stage: 'working',
      checkAt: undefined,
      run: toRun(job.opts.timestamp, { total: null, done: 0, skipped: 0 }),
    };
    await answered(this.leases.add(hold));
    onceCommitted(this.loop.wake);
    return fromHold(hold);
  }

  private async pass(): Promise<number> {
    if (this.lifetime.stopping.cancelled) return Infinity;
    const lease = await this.leases.take(Date.now() + LEASE_MS);
    if (!lease) return Infinity;
    try {
      await this.work(lease);
    } finally {
      // If a shutdown or an outage has cut the work short, another process may go on with it at once.
      await this.save(lease, 0).catch(() => {});
    }
    return 0;
  }

  private async work(lease: BulkLease): Promise<void> {
    const { hold } = lease;
    const bulk = fromHold(hold);
    const { name, data, run, createdAt } = bulk;
    const action = name.slice(BULK.length) as BulkAction;
    const filter = decode(data.payload) as BulkFilter;
    // A task that was cancelled on purpose is retried only if the filter asks for it.
    const states =
      action === 'retry' && !filter.ids
        ? (['failed'] as const)
        : STATES_FOR[action];
    const found = (await this.finder.find(filter, { states })).filter(
      (task) =>
        Math.max(task.createdAt, task.finishedAt) <= createdAt &&
        !task.name.startsWith(BULK) &&
        // Acting on a batch would reach its members that do not match. So a batch is taken only by its id or name.
        (!task.name.startsWith(BATCH) || filter.ids || filter.name),
    );
    // Newest first. Otherwise each cancelled page would release the tasks that wait behind it, and they would start.
    if (action === 'cancel') found.reverse();
    const progress = decode(String(run.progress)) as BulkProgress;
    const total = (progress.total ??= filter.ids
      ? new Set(filter.ids).size
      : found.length);

    for (let from = 0; from < found.length; from += PAGE_SIZE) {
      hold.run = toRun(createdAt, progress);
      if (!(await this.save(lease, Date.now() + LEASE_MS))) return; // it was cancelled, or taken over
      if (this.lifetime.stopping.cancelled) return;
      const page = idsOf(found.slice(from, from + PAGE_SIZE));
      const done = await this.act(action, page, bulk);
      progress.done = Math.min(progress.done + done, total);
    }
    progress.skipped = total - progress.done;
    lease.hold = {
      ...hold,
      stage: 'succeeded',
      endedAt: Date.now(),
      checkAt: AT_ONCE,
      run: toRun(createdAt, progress),
    };
    await this.save(lease, 0);
    this.dispatcher.wake();
  }

  /** Acts on the tasks whose state has not changed since the search, and resolves with their number. */
  private async act(
    action: BulkAction,
    ids: string[],
    bulk: StoredTask,
  ): Promise<number> {
    const found = await this.reader.findMany(ids);
    const tasks = ids
      .flatMap((id) => found.get(id) ?? [])
      .filter((task) => !objectionTo(action, task))
      .filter(({ run }) => (run.finishedAt ?? 0) <= bulk.createdAt);
    if (action === 'delete') {
      await this.deleter.delete(tasks);
      return tasks.length;
    }
    const at = new Date();
    let done = idsOf(tasks);
    if (action === 'cancel') await this.canceller.cancel(tasks);
    else {
      const refused = await this.retrier.retry(tasks);
      done = done.filter((id) => !refused.has(id));
    }
    const by = callerOf(bulk).subject ?? null;
    await this.actions.add(done, { action, by, at });
    return done.length;
  }

  /** Resolves with `false` if this process no longer has the lease. */
  private async save(lease: BulkLease, until: number): Promise<boolean> {
    const saved = await this.leases.save(lease, until);
    await announce(this.queues.get(lease.hold.queue), lease.hold.id);
    return saved;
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
