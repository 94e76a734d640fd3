import { Injectable } from '@nestjs/common';
import { FailureStreak } from '../../common/index.js';
import { Transaction } from '../../database/index.js';
import { callerToCarry, detached } from '../../scope/index.js';
import {
  TaskActions,
  type ActionRecord,
} from '../storage/actions.repository.js';
import { announce } from '../storage/chunk-log.js';
import { BULK } from '../storage/ids.js';
import { answered } from '../storage/outage.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { isFinal, type TaskState } from '../task-life.js';
import { TaskConflictError, TaskNotFoundError } from '../task.errors.js';
import { Debouncer } from '../waiting/debouncer.service.js';
import { logAction } from './action-log.js';
import { TaskCanceller } from './task-canceller.service.js';
import { TaskDeleter } from './task-deleter.service.js';
import { TaskRetrier } from './task-retrier.service.js';
import { WakeUps } from './wake-ups.service.js';

export type Action = 'cancel' | 'retry' | 'runNow' | 'delete';

/** The states in which each action can be done to a task. */
export const STATES_FOR: Record<Action, TaskState[]> = {
  cancel: ['queued', 'running'],
  retry: ['failed', 'cancelled'],
  runNow: ['queued', 'running'],
  delete: ['succeeded', 'failed', 'cancelled'],
};

const DONE = {
  cancel: 'cancelled',
  retry: 'retried',
  runNow: 'run now',
  delete: 'deleted',
};

/** Why the action cannot be done to the task, if it cannot. */
export function objectionTo(
  action: Action,
  { id, name, state, run }: StoredTask,
): string | undefined {
  if (!STATES_FOR[action].includes(state))
    return `The task cannot be ${DONE[action]}: its state is "${state}".`;
  // In a schedule of an earlier release, BullMQ makes each tick from the one before.
  if (id.startsWith('repeat:') && !run.startedAt && !isFinal(state))
    return `A schedule's next tick cannot be ${DONE[action]}. Change the schedule instead, or run it now.`;
  if (action === 'retry' && name.startsWith(BULK))
    return 'A bulk action cannot be retried. Start another.';
  return undefined;
}

/** What can be done to a task from outside, and in which states. Each resolves with the task afterwards. */
@Injectable()
export class TaskControl {
  private readonly records = new FailureStreak(
    'BackgroundTask',
    'Cannot record who acted on a task',
  );

  constructor(
    private readonly reader: TaskReader,
    private readonly canceller: TaskCanceller,
    private readonly retrier: TaskRetrier,
    private readonly deleter: TaskDeleter,
    private readonly wakeUps: WakeUps,
    private readonly debouncer: Debouncer,
    private readonly actions: TaskActions,
    private readonly queues: TaskQueues,
  ) {}

  cancel(id: string): Promise<StoredTask> {
    return detached(
      this.acting(id, 'cancel', (task) => this.canceller.cancel([task])),
    );
  }

  retry(id: string): Promise<StoredTask> {
    return detached(
      this.acting(id, 'retry', async (task) => {
        for (const reason of (await this.retrier.retry([task])).values())
          throw new TaskConflictError(reason);
      }),
    );
  }

  /** Unlike `cancel` and `retry`, this is part of the surrounding transaction. */
  runNow(id: string): Promise<StoredTask> {
    return this.acting(id, 'runNow', (task) => this.wakeUps.now(task))();
  }

  /** This is part of the surrounding transaction too. */
  async delete(id: string): Promise<void> {
    await this.acting(id, 'delete', (task) => this.deleter.delete([task]))();
  }

  private acting(
    id: string,
    action: Action,
    work: (task: StoredTask) => Promise<void>,
  ): () => Promise<StoredTask> {
    const caller = callerToCarry();
    return async () => {
      let task = (await this.reader.findMany([id])).get(id);
      // A debounced task that was enqueued in a transaction may still be a row of `task_edits`. Such a row
      // cannot be cancelled, so it is merged into its hold first.
      if (action === 'cancel' && task?.hold?.stage === 'debouncing') {
        await this.debouncer.resolve([task.id]);
        task = await this.reader.find(id);
      }
      if (!task) throw new TaskNotFoundError();
      const objection = objectionTo(action, task);
      if (objection) throw new TaskConflictError(objection);
      const at = new Date();
      await work(task);
      logAction(caller, action, { taskId: id, task: task.name });
      if (action !== 'delete')
        await this.record(task.id, { action, by: caller.subject ?? null, at });
      if (action === 'cancel' || action === 'retry')
        await announce(this.queues.get(task.queue), task.id);
      return (await this.reader.find(id, task.queue)) ?? task;
    };
  }

  /**
   * The action has happened, so a failure to record it only warns. Inside a transaction the record is written
   * after the commit, because two transactions that trim one task's records would wait for each other.
   */
  private async record(id: string, record: ActionRecord): Promise<void> {
    const write = (): Promise<void> =>
      this.records.watch(answered(this.actions.add([id], record)));
    const transaction = Transaction.current();
    if (transaction) transaction.afterCommit(() => void write());
    else await write();
  }
}
