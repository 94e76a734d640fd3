import { Injectable } from '@nestjs/common';
import { followsInQueue, recordOf, type TaskJob } from '../storage/envelope.js';
import { HoldSearch } from '../storage/holds/hold-search.repository.js';
import type { Hold } from '../storage/holds/hold.js';
import { Jobs } from '../storage/jobs.js';
import { idsOf } from '../storage/pages.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { Workers } from '../storage/workers.repository.js';
import { HELD } from '../task-life.js';
import { TaskRegistry } from '../task-registry.service.js';
import type { StepRecord, Wait } from './operations.types.js';

const MAX_NAMED = 10;

/** What is stored of a task besides the task itself. */
export interface TaskParts {
  job?: TaskJob;
  hold?: Hold;
  steps: StepRecord[];
}

/** Tells why a task is still queued, or why a batch has not ended. */
@Injectable()
export class TaskWaits {
  constructor(
    private readonly search: HoldSearch,
    private readonly jobs: Jobs,
    private readonly workers: Workers,
    private readonly queues: TaskQueues,
    private readonly registry: TaskRegistry,
  ) {}

  async of(task: StoredTask, parts: TaskParts): Promise<Wait[]> {
    const { hold } = parts;
    const isBatch = hold?.stage === 'open';
    if (task.state !== 'queued' && !isBatch) return [];
    const own =
      hold && (isBatch || HELD.includes(hold.stage))
        ? await this.ofHold(hold)
        : await this.ofJob(task, parts);
    const waits = [
      ...own,
      ...(await this.ofPause(task.queue)),
      ...(await this.ofWorkers(task, isBatch)),
      // The queue's limits matter only once nothing else holds the task back.
      ...(own.length === 0 ? await this.ofLimits(task.queue) : []),
    ];
    return waits.length > 0
      ? waits
      : [{ for: 'worker', message: 'It is due, and waits for a free worker' }];
  }

  private async ofHold(hold: Hold): Promise<Wait[]> {
    const { id, stage, after, key, series, runAt, counts } = hold;
    if (counts && stage === 'open') {
      const left =
        counts.total - counts.succeeded - counts.failed - counts.cancelled;
      const message = `${left} of its ${counts.total} tasks have not ended`;
      return [{ for: 'members', message }];
    }
    const waits: Wait[] = [];
    const others = (ids: string[]): string[] =>
      ids.filter((other) => other !== id).slice(0, MAX_NAMED);
    if (after) waits.push(predecessor(after.id));
    if (runAt > Date.now()) {
      const message =
        stage === 'debouncing'
          ? 'It waits for its edits to stop'
          : 'It is not due yet';
      waits.push({ for: 'time', message, until: new Date(runAt) });
    } else if (stage === 'blocked') {
      const max =
        this.registry.named(hold.name)?.options.concurrency?.max ?? hold.max;
      waits.push({
        for: 'key',
        message: `Tasks with its key run ${max} at a time, and others came first`,
        tasks: others(idsOf(await this.search.usingKey(String(key)))),
      });
    } else if (series) {
      const tasks = others(await this.search.underWayInSeries(series));
      const message = 'The run before it has not ended';
      if (tasks.length > 0) waits.push({ for: 'series', message, tasks });
    }
    return waits;
  }

  private async ofJob(
    task: StoredTask,
    { job, steps }: TaskParts,
  ): Promise<Wait[]> {
    if (!job || task.place !== 'delayed') return [];
    if (followsInQueue(job)) return [predecessor(String(job.data.after))];
    if (recordOf(job).unknown?.look === job.attemptsStarted)
      return [{ for: 'release', message: 'No worker has known this task yet' }];
    const until = await this.jobs.dueAt(task.queue, task.id);
    // Only a claim moves a due job on, so in a paused or full queue a job stays delayed past its time.
    if (until <= Date.now()) return [];
    const sleep = steps.find(
      ({ state, sleepsUntil }) =>
        state === 'unfinished' && Number(sleepsUntil) > Date.now(),
    );
    let message = 'It has snoozed';
    if (job.attemptsStarted === 0) message = 'It is not due yet';
    else if (sleep) message = `It sleeps at its step "${sleep.name}"`;
    else if (task.run.error) message = 'It waits for its next run';
    return [{ for: 'time', message, until: new Date(until) }];
  }

  private async ofPause(queue: string): Promise<Wait[]> {
    if (!(await this.queues.get(queue).isPaused())) return [];
    return [{ for: 'paused', message: `Its queue "${queue}" is paused` }];
  }

  /** Another process may have a queue or a task that this one lacks, so the workers' heartbeats decide. */
  private async ofWorkers(
    { queue, name }: StoredTask,
    isBatch: boolean,
  ): Promise<Wait[]> {
    if ((await this.workers.liveByQueue()).has(queue)) {
      if (isBatch || (await this.workers.hasServed(queue, name, 0))) return [];
      const message = `No live worker of its queue "${queue}" has the task "${name}"`;
      return [{ for: 'noWorker', message }];
    }
    if (!this.queues.names.includes(queue)) {
      const message = `Its queue "${queue}" is not registered in this release`;
      return [{ for: 'release', message }];
    }
    const message = `No live worker takes tasks from its queue "${queue}"`;
    return [{ for: 'noWorker', message }];
  }

  private async ofLimits(name: string): Promise<Wait[]> {
    const queue = this.queues.get(name);
    const waits: Wait[] = [];
    const concurrency = await queue.getGlobalConcurrency();
    if (concurrency && (await this.jobs.count(name, 'active')) >= concurrency) {
      waits.push({
        for: 'concurrency',
        message: `Its queue "${name}" has a concurrency limit of ${concurrency}, and that many tasks are running`,
        tasks: await queue.getRanges(['active'], 0, MAX_NAMED - 1),
      });
    }
    const { rateLimit } =
      this.queues.options.find((options) => options.name === name) ?? {};
    const restMs = rateLimit ? await queue.getRateLimitTtl(rateLimit.max) : 0;
    if (rateLimit && restMs > 0) {
      waits.push({
        for: 'rateLimit',
        message: `Its queue "${name}" has used up its rate limit of ${rateLimit.max} in ${rateLimit.perMs} ms`,
        until: new Date(Date.now() + restMs),
      });
    }
    return waits;
  }
}

function predecessor(id: string): Wait {
  return {
    for: 'predecessor',
    message: 'Its predecessor has not ended',
    tasks: [id],
  };
}
