import { Injectable } from '@nestjs/common';
import { loggable } from '../../common/index.js';
import { idsOf } from '../storage/pages.js';
import { followsInQueue, type TaskJob } from '../storage/envelope.js';
import { HoldSearch } from '../storage/holds/hold-search.repository.js';
import type { Hold } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { answered } from '../storage/outage.js';
import { decode } from '../storage/plain-data.js';
import {
  fromStoredAttempt,
  type AttemptRecord,
} from '../storage/stored-attempt.js';
import { StepEvents } from '../storage/steps.repository.js';
import { toStepRecords } from '../steps/step-records.js';
import { toTaskInfo, type StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { HELD } from '../task-life.js';
import { TaskRegistry } from '../task-registry.service.js';
import type { TaskDetails, TaskSummary, Wait } from './operations.types.js';

const MAX_NAMED = 10;

export function toSummary(task: StoredTask): TaskSummary {
  return { ...toTaskInfo(task), queue: task.queue };
}

/** Tells all that is known of one task: what it holds, what it has been through, and what it waits for. */
@Injectable()
export class TaskExaminer {
  constructor(
    private readonly reader: TaskReader,
    private readonly holds: Holds,
    private readonly search: HoldSearch,
    private readonly steps: StepEvents,
    private readonly jobs: Jobs,
    private readonly queues: TaskQueues,
    private readonly registry: TaskRegistry,
  ) {}

  async examine(id: string): Promise<TaskDetails> {
    const task = await this.reader.require(id);
    const summary = toSummary(task);
    const job = await answered(this.queues.get(task.queue).getJob(task.id));
    const [hold = task.hold] = await answered(this.holds.find([task.id]));
    return {
      ...summary,
      priority: task.priority,
      payload: loggable(decode(task.data.payload)),
      batch: task.data.batch ?? null,
      isBatch: hold?.counts !== undefined,
      history: historyOf(summary, job),
      waitingFor: await answered(this.waitsOf(task, job, hold)),
      tags: task.data.tags ?? [],
      steps: toStepRecords(
        await this.steps.list({ task: task.id, taskCreatedAt: task.createdAt }),
      ),
    };
  }

  private async waitsOf(
    task: StoredTask,
    job?: TaskJob,
    hold?: Hold,
  ): Promise<Wait[]> {
    const isBatch = hold?.stage === 'open';
    if (task.state !== 'queued' && !isBatch) return [];
    const isHeld = hold && (isBatch || HELD.includes(hold.stage));
    const waits = isHeld
      ? await this.ofHold(hold)
      : await this.ofJob(task, job);
    if (await this.queues.get(task.queue).isPaused())
      waits.push({
        for: 'paused',
        message: `Its queue "${task.queue}" is paused`,
      });
    if (!this.queues.names.includes(task.queue))
      waits.push({
        for: 'release',
        message: `Its queue "${task.queue}" is not registered in this release`,
      });
    return waits.length > 0
      ? waits
      : [{ for: 'worker', message: 'It is due, and waits for a free worker' }];
  }

  private async ofHold(hold: Hold): Promise<Wait[]> {
    const { id, stage, after, key, series, runAt, counts } = hold;
    const max =
      this.registry.named(hold.name)?.options.concurrency?.max ?? hold.max;
    if (counts && stage === 'open') {
      const left =
        counts.total - counts.succeeded - counts.failed - counts.cancelled;
      return [
        {
          for: 'members',
          message: `${left} of its ${counts.total} tasks have not ended`,
        },
      ];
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
      const message = `Tasks with its key run ${max} at a time, and others came first`;
      waits.push({
        for: 'key',
        message,
        tasks: others(idsOf(await this.search.usingKey(String(key)))),
      });
    } else if (series) {
      const tasks = others(await this.search.underWayInSeries(series));
      if (tasks.length > 0)
        waits.push({
          for: 'series',
          message: 'The run before it has not ended',
          tasks,
        });
    }
    return waits;
  }

  private async ofJob(task: StoredTask, job?: TaskJob): Promise<Wait[]> {
    if (!job || task.place !== 'delayed') return [];
    if (followsInQueue(job)) return [predecessor(String(job.data.after))];
    if (job.attemptsStarted > 0 && !this.registry.named(task.name))
      return [{ for: 'release', message: 'No worker has known this task yet' }];
    const until = new Date(await this.jobs.dueAt(task.queue, task.id));
    const message =
      job.attemptsStarted === 0
        ? 'It is not due yet'
        : task.run.error
          ? 'It waits for its next run'
          : 'It has snoozed';
    return [{ for: 'time', message, until }];
  }
}

function predecessor(id: string): Wait {
  return {
    for: 'predecessor',
    message: 'Its predecessor has not ended',
    tasks: [id],
  };
}

/** If the job is no longer kept, only the last attempt is known, and without its stack. */
function historyOf(task: TaskSummary, job?: TaskJob): AttemptRecord[] {
  const { state, attempts: attempt, startedAt, finishedAt, error } = task;
  // A failure whose storing was repeated after an outage is in the list twice.
  const failed = [...new Set(job?.stacktrace)].map(fromStoredAttempt);
  const isRecorded = job && state !== 'running' && state !== 'succeeded';
  if (!startedAt || isRecorded) return failed;
  const durationMs = finishedAt && +finishedAt - +startedAt;
  const last = {
    attempt,
    startedAt,
    durationMs,
    error: finishedAt && error,
    stack: null,
  };
  return [...failed, last];
}
