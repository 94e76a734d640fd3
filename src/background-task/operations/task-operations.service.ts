import { Injectable, NotFoundException } from '@nestjs/common';
import {
  describeFaults,
  toPage,
  validateAs,
  PageQuery,
  type Page,
} from '../../common/index.js';
import { callerToCarry } from '../../scope/index.js';
import { logAction } from '../control/action-log.js';
import { demand } from '../enqueue/option-checks.js';
import { idsOf } from '../storage/pages.js';
import type { JobQueue } from '../storage/envelope.js';
import { Jobs } from '../storage/jobs.js';
import { answered } from '../storage/outage.js';
import { toTaskInfo } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { TaskMonitor } from '../task-monitor.service.js';
import type { TaskInfo } from '../task.types.js';
import { BulkActions, type BulkAction } from './bulk-actions.service.js';
import { BulkDto, TaskListQuery } from './filters.dto.js';
import type {
  BulkFilter,
  FailureGroup,
  QueueInfo,
  ScheduleSummary,
  TaskDetails,
  TaskFilter,
  TaskSummary,
} from './operations.types.js';
import { ScheduleBoard } from './schedule-board.service.js';
import { TaskExaminer, toSummary } from './task-examiner.service.js';
import { TaskFinder, type Brief } from './task-finder.service.js';

const MAX_FAILURE_GROUPS = 100;

/** What an operator does, over all tenants. It does not check who calls: the routes do. */
@Injectable()
export class TaskOperations {
  constructor(
    private readonly finder: TaskFinder,
    private readonly examiner: TaskExaminer,
    private readonly bulk: BulkActions,
    private readonly board: ScheduleBoard,
    private readonly monitor: TaskMonitor,
    private readonly reader: TaskReader,
    private readonly taskQueues: TaskQueues,
    private readonly jobs: Jobs,
  ) {}

  /** A page of the tasks that match, newest first. */
  async list(
    query: TaskFilter & Partial<PageQuery> = {},
  ): Promise<Page<TaskSummary>> {
    const { skip, take, ...filter } = checked(TaskListQuery, query);
    const found = (await this.finder.find(filter)).reverse();
    const tasks = await this.read(found.slice(skip, skip + take));
    return toPage([...tasks.values()], found.length, { skip, take });
  }

  /** The failed tasks by name and error: the 100 largest groups, largest first. */
  async failures(): Promise<FailureGroup[]> {
    const groups = new Map<string, { count: number; last: Brief }>();
    for (const task of await this.finder.find({ state: 'failed' })) {
      const key = `${task.name} ${task.error}`;
      const { count = 0, last = task } = groups.get(key) ?? {};
      groups.set(key, {
        count: count + 1,
        last: task.finishedAt < last.finishedAt ? last : task,
      });
    }
    const largest = [...groups.values()]
      .sort((a, b) => b.count - a.count)
      .slice(0, MAX_FAILURE_GROUPS);
    const samples = await this.read(largest.map(({ last }) => last));
    return largest.flatMap(({ count, last: { id, name, error = 'Error' } }) => {
      const sample = samples.get(id);
      return sample ? { name, error, count, sample } : [];
    });
  }

  /** One task with its payload, its last attempts and what it waits for. */
  details(id: string): Promise<TaskDetails> {
    return this.examiner.examine(id);
  }

  /** Retries the failed tasks that match, or with that `state` the cancelled ones. Resolves with a task that stands for it. */
  retryAll(filter: BulkFilter): Promise<TaskInfo> {
    return this.startBulk('retry', filter);
  }

  /** Cancels the queued and running tasks that match. Resolves with a task that stands for it. */
  cancelAll(filter: BulkFilter): Promise<TaskInfo> {
    return this.startBulk('cancel', filter);
  }

  /** Deletes the ended tasks that match. Resolves with a task that stands for it. */
  deleteAll(filter: BulkFilter): Promise<TaskInfo> {
    return this.startBulk('delete', filter);
  }

  /** The registered queues, and then any other queue of the application that has unfinished tasks. */
  async queues(): Promise<QueueInfo[]> {
    const infos: QueueInfo[] = [];
    for (const name of this.taskQueues.names)
      infos.push(await this.queue(name));
    for (const name of await this.taskQueues.unregistered()) {
      const info = await this.queue(name);
      if (info.waiting + info.delayed + info.running > 0) infos.push(info);
    }
    return infos;
  }

  /** No worker of the fleet starts a task of the queue until `resume`. Running ones finish. */
  async pause(name: string): Promise<QueueInfo> {
    await answered((await this.named(name)).pause());
    logAction(callerToCarry(), 'pause', { queue: name });
    return this.queue(name);
  }

  async resume(name: string): Promise<QueueInfo> {
    await answered((await this.named(name)).resume());
    logAction(callerToCarry(), 'resume', { queue: name });
    return this.queue(name);
  }

  /** The declared schedules, and then those set at run time. */
  async schedules(
    page: Partial<PageQuery> = {},
  ): Promise<Page<ScheduleSummary>> {
    return this.board.page(checked(PageQuery, page));
  }

  /** Runs a schedule once more, now. Its next tick stays as it is. */
  async runSchedule(id: string): Promise<TaskInfo> {
    const task = await this.board.run(id);
    logAction(callerToCarry(), 'runSchedule', {
      schedule: id,
      taskId: task.id,
      task: task.name,
    });
    return toTaskInfo(task);
  }

  private async startBulk(
    action: BulkAction,
    given: BulkFilter,
  ): Promise<TaskInfo> {
    const filter = checked(BulkDto, given);
    const task = await this.bulk.start(action, filter);
    logAction(callerToCarry(), `${action}All`, { taskId: task.id, filter });
    return toTaskInfo(task);
  }

  private async queue(name: string): Promise<QueueInfo> {
    const queue = await this.named(name);
    const { queue: _name, ...depth } = await answered(
      this.monitor.depthOf(queue),
    );
    // The backlog is not searched. Only the first release left cancelled tasks there.
    const ended = await this.finder.find(
      { queue: name },
      ['failed', 'cancelled'],
      ['failed'],
    );
    const failed = ended.filter(({ state }) => state === 'failed').length;
    return {
      name,
      paused: await answered(queue.isPaused()),
      workers: (await this.monitor.liveWorkers()).get(name) ?? 0,
      ...depth,
      succeeded: await this.jobs.count(name, 'completed'),
      failed,
      cancelled: ended.length - failed,
    };
  }

  private async named(name: string): Promise<JobQueue> {
    const { taskQueues } = this;
    if (
      taskQueues.names.includes(name) ||
      (await taskQueues.unregistered()).includes(name)
    )
      return taskQueues.get(name);
    throw new NotFoundException('There is no queue with this name.');
  }

  /** The tasks in the given order, without any that retention has just removed. */
  private async read(briefs: Brief[]): Promise<Map<string, TaskSummary>> {
    const found = await this.reader.findMany(idsOf(briefs));
    const tasks = briefs.flatMap(({ id }) => found.get(id) ?? []);
    return new Map(tasks.map((task) => [task.id, toSummary(task)]));
  }
}

/** A misspelt filter must not widen what a bulk action reaches. */
function checked<T extends object>(type: new () => T, given: unknown): T {
  const { value, faults } = validateAs(type, given ?? {}, 'reject');
  demand(faults.length === 0, describeFaults(faults));
  return value;
}
