import {
  Body,
  Controller,
  Delete,
  ImATeapotException,
  Param,
  Post,
} from '@nestjs/common';
import { Type } from 'class-transformer';
import { IsInt, IsString, ValidateNested } from 'class-validator';
import {
  BackgroundTaskQueue,
  TaskMonitor,
  type EnqueuedTask,
} from '../../src/background-task/index.js';
import { UnitOfWork } from '../../src/database/index.js';
import { Witness } from './witness.service.js';
import { Work, WorkTask } from './work.task.js';

export class OrderDto {
  @IsString()
  name: string;

  @IsString()
  kind: 'plain' | 'keyed' | 'bulk' | 'transaction' | 'rollback';

  @IsInt()
  delayMs: number;

  @ValidateNested({ each: true })
  @Type(() => Work)
  work: Work[];
}

@Controller('orders')
export class OrdersController {
  constructor(
    private readonly witness: Witness,
    private readonly queue: BackgroundTaskQueue,
    private readonly unitOfWork: UnitOfWork,
    private readonly monitor: TaskMonitor,
  ) {}

  /** Answers with the ids of the tasks, or with 418 after a rollback on purpose. */
  @Post()
  async place(@Body() order: OrderDto): Promise<string[]> {
    this.witness.saw('request', order.work[0].label);
    return (await this.enqueue(order)).map(({ id }) => id);
  }

  /** Loses a task on purpose. */
  @Delete('tasks/:id')
  async remove(@Param('id') id: string): Promise<void> {
    await this.monitor.queues[0].remove(id);
  }

  private async enqueue(order: OrderDto): Promise<EnqueuedTask[]> {
    const { name, kind, work, delayMs } = order;
    const options = {
      delayMs,
      idempotencyKey: kind === 'keyed' ? name : undefined,
    };
    if (kind === 'bulk') return this.queue.enqueueMany(WorkTask, work, options);
    if (kind === 'plain' || kind === 'keyed')
      return [await this.queue.enqueue(WorkTask, work[0], options)];

    return this.unitOfWork.transaction(async (db) => {
      const tasks: EnqueuedTask[] = [];
      for (const item of work) {
        tasks.push(await this.queue.enqueue(WorkTask, item, options));
        await db.insertInto('ordered').values({ label: item.label }).execute();
      }
      if (kind === 'rollback') throw new ImATeapotException();
      return tasks;
    });
  }
}
