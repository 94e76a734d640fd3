import { Injectable } from '@nestjs/common';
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
import { toTaskInfo } from '../storage/stored-task.js';
import { TaskReader } from '../storage/task-reader.service.js';
import type { TaskInfo } from '../task.types.js';
import type { Brief } from './brief.js';
import { BulkActions, type BulkAction } from './bulk-actions.service.js';
import { groupFailures } from './failure-groups.js';
import { BulkDto, TaskListQuery } from './filters.dto.js';
import type {
  Backlog,
  BulkFilter,
  FailureGroup,
  QueueInfo,
  ScheduleSummary,
  TaskDetails,
  TaskFilter,
  TaskSummary,
} from './operations.types.js';
import { QueueBoard } from './queue-board.service.js';
import { ScheduleBoard } from './schedule-board.service.js';
import { toSummary } from './shown.js';
import { TaskExaminer } from './task-examiner.service.js';
import { TaskFinder } from './task-finder.service.js';

const MAX_FAILURE_GROUPS = 100;

/** What an operator does, over all tenants. It does not check who calls: the routes do. */
@Injectable()
export class TaskOperations {
  constructor(
    private readonly finder: TaskFinder,
    private readonly examiner: TaskExaminer,
    private readonly bulk: BulkActions,
    private readonly scheduleBoard: ScheduleBoard,
    private readonly queueBoard: QueueBoard,
    private readonly reader: TaskReader,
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

  /** The failed tasks by name, error and cause: the 100 largest groups, largest first. */
  async failures(): Promise<FailureGroup[]> {
    const failed = await this.finder.find(
      { state: 'failed' },
      { withCauses: true },
    );
    const groups = groupFailures(failed).slice(0, MAX_FAILURE_GROUPS);
    const samples = await this.read(groups.map(({ last }) => last));
    return groups.flatMap(({ cause, count, firstFailedAt, last }) => {
      const sample = samples.get(last.id);
      if (!sample) return [];
      return {
        name: last.name,
        error: last.error ?? 'Error',
        cause,
        count,
        firstFailedAt: new Date(firstFailedAt),
        lastFailedAt: new Date(last.finishedAt),
        sample,
      };
    });
  }

  /** One task with its payload, its last attempts and what it waits for. */
  details(id: string): Promise<TaskDetails> {
    return this.examiner.examine(id);
  }

  /**
   * Retries the failed tasks that match. With `state: 'cancelled'` it retries cancelled tasks instead.
   * Resolves with a task that tracks the action's progress.
   */
  retryAll(filter: BulkFilter): Promise<TaskInfo> {
    return this.startBulk('retry', filter);
  }

  /** Cancels the queued and running tasks that match. Resolves with a task that tracks the action's progress. */
  cancelAll(filter: BulkFilter): Promise<TaskInfo> {
    return this.startBulk('cancel', filter);
  }

  /** Deletes the ended tasks that match. Resolves with a task that tracks the action's progress. */
  deleteAll(filter: BulkFilter): Promise<TaskInfo> {
    return this.startBulk('delete', filter);
  }

  /** The registered queues, and then any other queue of the application that has unfinished tasks. */
  queues(): Promise<QueueInfo[]> {
    return this.queueBoard.list();
  }

  /** What fills a queue: its unfinished tasks by name and by tenant. */
  backlog(queue: string): Promise<Backlog> {
    return this.queueBoard.backlog(queue);
  }

  /** No worker of the fleet starts a task of the queue until `resume`. Running ones finish. */
  pause(name: string): Promise<QueueInfo> {
    return this.queueBoard.act(name, 'pause');
  }

  resume(name: string): Promise<QueueInfo> {
    return this.queueBoard.act(name, 'resume');
  }

  /** The declared schedules, and then those set at run time. */
  async schedules(
    page: Partial<PageQuery> = {},
  ): Promise<Page<ScheduleSummary>> {
    return this.scheduleBoard.page(checked(PageQuery, page));
  }

  /** Runs a schedule once more, now. Its next tick stays as it is. */
  async runSchedule(id: string): Promise<TaskInfo> {
    const task = await this.scheduleBoard.run(id);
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
