import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { idsOf, toPages } from '../storage/bulk.js';
import type { TaskJob } from '../storage/envelope.js';
import type { Hold } from '../storage/hold.js';
import { Holds } from '../storage/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { answered } from '../storage/outage.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { isFinal } from '../task-life.js';
import { PermanentTaskError, QueueUnavailableError } from '../task.errors.js';
import { BackgroundTaskConsumer } from './background-task.consumer.js';
import { RunningAttempts } from './running-attempts.service.js';

const INSTEAD =
  'Enqueue the work with enqueueBatch, and what follows it with { after: batch.id }.';

const MAX_CHAIN = 20;

interface Holder {
  id: string;
  queue: string;
}

/**
 * Keeps tasks that wait for other tasks from taking up all the room that those need. A process's own
 * slot is lent for the time. Room in a queue's or a key's fleet-wide limit cannot be lent, so a wait
 * that would leave none of it fails at once.
 */
@Injectable()
export class Slots {
  /** How many waits each running job is in. */
  private readonly waits = new Map<TaskJob, number>();

  constructor(
    private readonly running: RunningAttempts,
    private readonly consumer: BackgroundTaskConsumer,
    private readonly reader: TaskReader,
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly queues: TaskQueues,
    private readonly settings: TaskSettings,
  ) {}

  /** Runs `wait`, which lasts until the task `id` has ended. Outside a task, that is all it does. */
  async whileWaitingFor(id: string, wait: () => Promise<void>): Promise<void> {
    const job = this.running.current();
    if (!job) return wait();
    this.count(job, 1);
    let marked = false;
    try {
      await detached(async () => {
        const limits = await this.limitsSharedWith(job, id);
        if (limits.length === 0) return;
        // First the mark, so that of two who wait at the same moment at least one sees the other.
        marked = true;
        await this.mark(job, Date.now());
        for (const limit of limits) await limit();
      }).catch((error: unknown) => {
        if (!(error instanceof QueueUnavailableError)) throw error;
      });
      await wait();
    } finally {
      if (this.count(job, -1) === 0 && marked)
        detached(() => this.mark(job, null)).catch(() => {});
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

  /** A check for each fleet-wide limit that the job takes up and the awaited task needs. */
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
    if (own?.key && (await this.needsKey(idsOf(queued), own))) {
      checks.push(async () => {
        const holders = await this.holds.query<Holder>(
          `select id, queue from task_holds where realm = $1 and permit = $2`,
          own.key,
        );
        if (await this.areAllWaiting(holders, own.max ?? 1))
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

  private async needsKey(ids: string[], { key }: Hold): Promise<boolean> {
    const held = await this.holds.query(
      `select from task_holds where realm = $1 and (id = any($2) or batch = any($2)) and key = $3
          and "endedAt" is null and permit is null limit 1`,
      ids,
      key,
    );
    return held.length > 0;
  }

  private async areAllWaiting(
    holders: Holder[],
    max: number,
  ): Promise<boolean> {
    let waiting = 0;
    for (const [queue, page] of toPages(holders)) {
      for (const { place, data, processedOn = 0 } of await this.jobs.read(
        queue,
        idsOf(page),
      )) {
        // An older mark is of a run that was cut short.
        if (place === 'active' && (data.waitsSince ?? 0) >= processedOn)
          waiting++;
      }
    }
    return waiting >= max;
  }

  private mark(job: TaskJob, waitsSince: number | null): Promise<void> {
    return this.jobs.mark(job.queueName, [String(job.id)], { waitsSince });
  }
}

function refuse(reason: string): never {
  throw new PermanentTaskError(
    `This task cannot wait for that one: ${reason}. ${INSTEAD}`,
  );
}
