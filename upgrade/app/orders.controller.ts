import { Body, Controller, Param, Post } from '@nestjs/common';
import {
  BackgroundTaskQueue,
  TaskSchedules,
  type EnqueueOptions,
} from '../../src/background-task/index.js';
import { UnitOfWork } from '../../src/database/index.js';
import { TASKS, TICK_MS } from './tasks.js';

type Kind = keyof typeof TASKS;

interface Order {
  payload: { label: string };
  payloads: { label: string }[];
  options?: EnqueueOptions;
  rule?: { cron: string; timeZone: string };
}

/** Lets the test call what has no route of its own. */
@Controller('orders/:kind')
export class OrdersController {
  constructor(
    private readonly queue: BackgroundTaskQueue,
    private readonly schedules: TaskSchedules,
    private readonly unitOfWork: UnitOfWork,
  ) {}

  @Post()
  enqueue(@Param('kind') kind: Kind, @Body() { payload, options }: Order) {
    return this.queue.enqueue(TASKS[kind], payload, options);
  }

  @Post('transaction')
  inTransaction(@Param('kind') kind: Kind, @Body() order: Order) {
    return this.unitOfWork.transaction(() => this.enqueue(kind, order));
  }

  @Post('batch')
  batch(@Param('kind') kind: Kind, @Body() { payloads }: Order) {
    return this.queue.enqueueBatch(TASKS[kind], payloads);
  }

  @Post('schedule')
  schedule(@Param('kind') kind: Kind, @Body() { payload, rule }: Order) {
    const schedule = { ...(rule ?? { everyMs: TICK_MS }), payload };
    return this.schedules.upsert(payload.label, TASKS[kind], schedule);
  }
}
