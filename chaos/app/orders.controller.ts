import { Body, Controller, ImATeapotException, Post } from '@nestjs/common';
import { IsArray, IsInt, IsString } from 'class-validator';
import {
  BackgroundTaskQueue,
  type EnqueuedTask,
} from '../../src/background-task/index.js';
import { UnitOfWork } from '../../src/database/index.js';
import type { Kind } from '../orders.js';
import { CheckoutTask } from './checkout.task.js';
import {
  EditTask,
  ExpiringTask,
  LimitedTask,
  SerialTask,
  UniqueTask,
} from './keyed.tasks.js';
import { MeteredTask } from './metered.task.js';
import { StubbornTask } from './stubborn.task.js';
import { DeletableTask, TaggedTask } from './tagged.tasks.js';
import { Witness } from './witness.service.js';
import { WorkTask, type Work } from './work.task.js';

export class OrderDto {
  @IsString()
  name: string;

  @IsString()
  kind: Kind;

  @IsInt()
  delayMs: number;

  /** `enqueue` validates each. */
  @IsArray()
  work: Work[];
}

export interface Receipt {
  ids: string[];
  repeated: boolean;
}

@Controller('orders')
export class OrdersController {
  constructor(
    private readonly witness: Witness,
    private readonly queue: BackgroundTaskQueue,
    private readonly unitOfWork: UnitOfWork,
  ) {}

  /** Answers with an id for each piece of work, or with 418 after a rollback on purpose. */
  @Post()
  async place(@Body() order: OrderDto): Promise<Receipt> {
    this.witness.saw('request', order.work[0].label);
    const tasks = await this.enqueue(order);
    return { ids: tasks.map(({ id }) => id), repeated: tasks[0].repeated };
  }

  private async enqueue(order: OrderDto): Promise<EnqueuedTask[]> {
    const { name, kind, work, delayMs } = order;
    switch (kind) {
      case 'plain':
        return [await this.queue.enqueue(WorkTask, work[0], { delayMs })];
      case 'idempotent': {
        const options = { delayMs, idempotencyKey: name };
        return [await this.queue.enqueue(WorkTask, work[0], options)];
      }
      case 'bulk':
        return this.queue.enqueueMany(WorkTask, work, { delayMs });
      case 'serial':
        return this.queue.enqueueMany(SerialTask, work);
      case 'limited':
        return this.queue.enqueueMany(LimitedTask, work, { delayMs });
      case 'stubborn':
        // Ahead of the backlog, since a fault waits for them.
        return this.queue.enqueueMany(StubbornTask, work, { priority: 1 });
      case 'checkout':
        return this.queue.enqueueMany(CheckoutTask, work, { delayMs });
      case 'edit':
        return [await this.queue.enqueue(EditTask, work[0])];
      case 'tagged':
        return this.queue.enqueueMany(TaggedTask, work, { delayMs });
      case 'unique':
        return [await this.queue.enqueue(UniqueTask, work[0], { delayMs })];
      case 'expiring':
        // Ahead of the backlog, in which they would expire without an attempt.
        return this.queue.enqueueMany(ExpiringTask, work, { priority: 1 });
      case 'deletable': {
        // The first request to delete it is to find it unfinished, and a later one to meet a fault.
        const options = { delayMs: 1000, priority: 1 };
        return this.queue.enqueueMany(DeletableTask, work, options);
      }
      case 'metered':
        return this.queue.enqueueMany(MeteredTask, work);
      case 'chain':
        return this.chain(order);
      case 'batch':
        return this.batch(order);
      case 'transaction':
      case 'rollback':
        return this.transact(order);
    }
  }

  /** Each continues the one before it. */
  private async chain({ work, delayMs }: OrderDto): Promise<EnqueuedTask[]> {
    const tasks: EnqueuedTask[] = [];
    for (const item of work) {
      const after = tasks.at(-1)?.id;
      const options = after ? { after } : { delayMs };
      tasks.push(await this.queue.enqueue(WorkTask, item, options));
    }
    return tasks;
  }

  /** The last piece of work follows a batch of the others, for which the batch's id stands. */
  private batch({ work, delayMs }: OrderDto): Promise<EnqueuedTask[]> {
    const members = work.slice(0, -1);
    return this.unitOfWork.transaction(async () => {
      const batch = await this.queue.enqueueBatch(WorkTask, members, {
        delayMs,
      });
      const summary = await this.queue.enqueue(WorkTask, work[members.length], {
        after: batch.id,
        onFailure: 'run',
      });
      return [...members.map(() => batch), summary];
    });
  }

  private transact({ kind, work, delayMs }: OrderDto): Promise<EnqueuedTask[]> {
    return this.unitOfWork.transaction(async (db) => {
      const tasks: EnqueuedTask[] = [];
      for (const item of work) {
        tasks.push(await this.queue.enqueue(TaggedTask, item, { delayMs }));
        await db.insertInto('ordered').values({ label: item.label }).execute();
      }
      if (kind === 'rollback') throw new ImATeapotException();
      return tasks;
    });
  }
}
