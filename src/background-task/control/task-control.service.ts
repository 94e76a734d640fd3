import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskReader } from '../storage/task-reader.service.js';
import type { TaskState } from '../task-life.js';
import { TaskConflictError, TaskNotFoundError } from '../task.errors.js';
import { TaskCanceller } from './task-canceller.service.js';
import { TaskRetrier } from './task-retrier.service.js';
import { WakeUps } from './wake-ups.service.js';

const UNFINISHED: TaskState[] = ['queued', 'running'];

/** What can be done to a task from outside, and in which states. Each resolves with the task afterwards. */
@Injectable()
export class TaskControl {
  constructor(
    private readonly reader: TaskReader,
    private readonly canceller: TaskCanceller,
    private readonly retrier: TaskRetrier,
    private readonly wakeUps: WakeUps,
  ) {}

  cancel(id: string): Promise<StoredTask> {
    return detached(() =>
      this.act(id, 'cancelled', UNFINISHED, (task) =>
        this.canceller.cancel(task),
      ),
    );
  }

  retry(id: string): Promise<StoredTask> {
    return detached(() =>
      this.act(id, 'retried', ['failed', 'cancelled'], (task) =>
        this.retrier.retry(task),
      ),
    );
  }

  /** Unlike the other two, this is part of the surrounding transaction. */
  runNow(id: string): Promise<StoredTask> {
    return this.act(id, 'run now', UNFINISHED, (task) =>
      this.wakeUps.now(task),
    );
  }

  private async act(
    id: string,
    action: string,
    states: TaskState[],
    work: (task: StoredTask) => Promise<void>,
  ): Promise<StoredTask> {
    const task = (await this.reader.findMany([id])).get(id);
    if (!task) throw new TaskNotFoundError();
    if (!states.includes(task.state)) {
      throw new TaskConflictError(
        `The task cannot be ${action}: its state is "${task.state}".`,
      );
    }
    await work(task);
    return (await this.reader.find(id, task.queue)) ?? task;
  }
}
