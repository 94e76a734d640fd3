import { Body, Controller, Delete, Get, Param, Post } from '@nestjs/common';
import {
  BackgroundTaskQueue,
  isFinal,
  TaskMonitor,
  type BatchProgress,
  type TaskInfo,
} from '../../src/background-task/index.js';
import { UnitOfWork } from '../../src/database/index.js';
import type { Outcome } from '../ledger.js';
import { UniqueTask } from './keyed.tasks.js';

@Controller('outcomes')
export class OutcomesController {
  constructor(
    private readonly queue: BackgroundTaskQueue,
    private readonly monitor: TaskMonitor,
    private readonly unitOfWork: UnitOfWork,
  ) {}

  /** How many tasks have not ended, whoever asked for them. */
  @Get('open')
  async countOpen(): Promise<number> {
    const [{ waiting, delayed, running }] = await this.monitor.depths();
    return waiting + delayed + running;
  }

  /** Many at once, since a request for each would cost more than the tasks did. */
  @Post()
  read(@Body('ids') ids: string[]): Promise<Outcome[]> {
    return Promise.all(ids.map((id) => this.outcomeOf(id)));
  }

  @Get('tagged/:tag')
  async tagged(@Param('tag') tag: string): Promise<string[]> {
    const ids: string[] = [];
    for await (const { id } of this.queue.tagged(tag)) ids.push(id);
    return ids;
  }

  /** Whether a unique key is taken. The enqueue that finds out is rolled back. */
  @Get('taken/:key')
  async isTaken(@Param('key') key: string): Promise<boolean> {
    const work = { label: key, key, takesMs: 0, hasEffects: false };
    const rollback = new Error('Rolled back on purpose');
    let repeated = false;
    try {
      await this.unitOfWork.transaction(async () => {
        ({ repeated } = await this.queue.enqueue(UniqueTask, work));
        throw rollback;
      });
    } catch (error) {
      if (error !== rollback) throw error;
    }
    return repeated;
  }

  /** Loses a task on purpose. */
  @Delete(':id')
  async remove(@Param('id') id: string): Promise<void> {
    await this.monitor.queues[0].remove(id);
  }

  private async outcomeOf(id: string): Promise<Outcome> {
    const task = await this.queue.get(id);
    if (!task) return { state: 'missing' };
    if (!task.name.startsWith('batch:') || !isFinal(task.state))
      return toOutcome(task);
    const members: Outcome[] = [];
    for await (const member of this.queue.tasksOf(id))
      members.push(toOutcome(member));
    return {
      state: task.state,
      counts: task.progress as BatchProgress,
      members,
    };
  }
}

function toOutcome({ state, result, error }: TaskInfo): Outcome {
  return { state, result, error: error?.name };
}
