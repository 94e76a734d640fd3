import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { idsOf, toQueuePages } from '../storage/pages.js';
import type { TaskJob } from '../storage/envelope.js';
import { HoldSearch } from '../storage/holds/hold-search.repository.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { answered } from '../storage/outage.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { isFinal } from '../task-life.js';
import { TaskRegistry } from '../task-registry.service.js';
import { PermanentTaskError, QueueUnavailableError } from '../task.errors.js';
import { BackgroundTaskConsumer } from './background-task.consumer.js';
import { RunningAttempts } from './running-attempts.service.js';

const INSTEAD =
  'Enqueue the work with enqueueBatch, and what follows it with { after: batch.id }.';

/** How many predecessors of the awaited task are looked at. */
const MAX_CHAIN = 20;

interface Holder {
  id: string;
  queue: string;
}

/**
 * Keeps tasks that call `waitFor` from using up the room that the awaited tasks need.
 *
 * The waiting task's slot in its worker is lent: the worker runs one more task meanwhile. But the waiting
 * task still counts against the fleet-wide `concurrency` of its queue and of its key. If all the room of
 * such a limit is taken by waiting tasks, none of them can ever go on. So the wait that would cause that
 * fails at once.
 */
@Injectable()
export class Slots {
  /** For each running job, how many of its calls of `waitFor` or `watch` are under way. */
  private readonly waits = new Map<TaskJob, number>();

  constructor(
    private readonly running: RunningAttempts,
    private readonly consumer: BackgroundTaskConsumer,
    private readonly reader: TaskReader,
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly search: HoldSearch,
    private readonly registry: TaskRegistry,
    private readonly queues: TaskQueues,
    private readonly settings: TaskSettings,
  ) {}

  /** Runs `wait`, which lasts until the task `id` has ended. Outside a task, that is all it does. */
  async whileWaitingFor(id: string, wait: () => Promise<void>): Promise<void> {
    const job = this.running.current();
    if (!job) return wait();
    this.count(job, 1);
    let flagged = false;
    try {
      await detached(async () => {
        const limits = await this.limitsSharedWith(job, id);
        if (limits.length === 0) return;
        // The flag is set before the check, so that of two tasks which begin to wait together at least one sees the other.
        flagged = true;
        await this.setWaitsSince(job, Date.now());
        for (const limit of limits) await limit();
      }).catch((error: unknown) => {
        if (!(error instanceof QueueUnavailableError)) throw error;
      });
      await wait();
    } finally {
      if (this.count(job, -1) === 0 && flagged)
        detached(() => this.setWaitsSince(job, null)).catch(() => {});
    }
  }

  /** The first wait of a job lends its slot, and the last takes it back. */
  private count(job: TaskJob, step: 1 | -1): number {
    const worker = this.consumer.workerOf(job.queueName);
    const before = this.waits.get(job) ?? 0;
    if (before === 0 && worker.lent >= this.settings.maxWaitingTasks) {
      throw new QueueUnavailableError(
        `${worker.lent} tasks of the queue "${job.queueName}" are waiting for others already. ${INSTEAD}`,
      );
    }
    const after = before + step;
    if (after === 0) this.waits.delete(job);
    else this.waits.set(job, after);
    if (before === 0 || after === 0) worker.lend(step);
    return after;
  }

  /** For each fleet-wide limit that the job counts against and the awaited task needs: a check that throws if it has no room. */
  private async limitsSharedWith(
    job: TaskJob,
    id: string,
  ): Promise<(() => Promise<void>)[]> {
    const ownId = String(job.id);
    const [own] = job.data.round ? await this.holds.find([ownId]) : [];
    const needed = await this.chainOf(id);
    const isBehind = ({ id, hold }: StoredTask): boolean =>
      id === ownId ||
      id === job.data.batch ||
      (own?.series !== undefined && hold?.series === own.series);
    if (needed.some(isBehind)) refuse('it cannot end before this task has');
    const queued = needed.filter(
      ({ state, hold }) => state === 'queued' || hold,
    );

    const checks: (() => Promise<void>)[] = [];
    const { queueName: queue } = job;
    const { concurrency } =
      this.queues.options.find(({ name }) => name === queue) ?? {};
    if (concurrency && queued.some((task) => task.queue === queue)) {
      checks.push(async () => {
        const ids = await answered(
          this.queues.get(queue).getRanges(['active'], 0, -1),
        );
        if (
          await this.areAllWaiting(
            ids.map((id) => ({ id, queue })),
            concurrency,
          )
        )
          refuse(`the queue "${queue}" would have no room left to run it`);
      });
    }
    const key = own?.key;
    if (key && (await this.search.anyNeedsKey(idsOf(queued), key))) {
      const max =
        this.registry.named(job.name)?.options.concurrency?.max ?? Infinity;
      checks.push(async () => {
        const holders = await this.search.usingKey(key);
        if (await this.areAllWaiting(holders, max))
          refuse('its concurrency key would have no room left to run it');
      });
    }
    return checks;
  }

  /** The task and its predecessors, as far as they have not ended. */
  private async chainOf(id: string): Promise<StoredTask[]> {
    const chain: StoredTask[] = [];
    for (let next: string | undefined = id; next && chain.length < MAX_CHAIN;) {
      const task = await this.reader.find(next);
      if (!task || isFinal(task.state)) break;
      chain.push(task);
      next = task.hold?.after?.id;
    }
    return chain;
  }

  private async areAllWaiting(
    holders: Holder[],
    max: number,
  ): Promise<boolean> {
    let waiting = 0;
    for (const [queue, page] of toQueuePages(holders)) {
      for (const { place, data, processedOn = 0 } of await this.jobs.read(
        queue,
        idsOf(page),
      )) {
        // A flag from before this run began was left by a run that was cut short.
        if (place === 'active' && (data.waitsSince ?? 0) >= processedOn)
          waiting++;
      }
    }
    return waiting >= max;
  }

  private setWaitsSince(
    job: TaskJob,
    waitsSince: number | null,
  ): Promise<void> {
    return this.jobs.setFlags(job.queueName, [String(job.id)], { waitsSince });
  }
}

function refuse(reason: string): never {
  throw new PermanentTaskError(
    `This task cannot wait for that one: ${reason}. ${INSTEAD}`,
  );
}
