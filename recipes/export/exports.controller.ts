import {
  Controller,
  Get,
  Header,
  Inject,
  NotFoundException,
  Param,
  Post,
  Res,
} from '@nestjs/common';
import type { Response } from 'express';
import {
  AcceptsTask,
  BackgroundTaskQueue,
  type EnqueuedTask,
} from 'nest-tasks-starter/background-task';
import { CurrentCaller } from 'nest-tasks-starter/scope';
import { exported, ExportOrdersTask } from './export-orders.task.js';

@Controller('v1/exports')
export class ExportsController {
  constructor(
    @Inject('EXPORTS_DIR') private readonly folder: string,
    private readonly queue: BackgroundTaskQueue,
    private readonly caller: CurrentCaller,
  ) {}

  @Post()
  @AcceptsTask()
  start(): Promise<EnqueuedTask> {
    return this.queue.enqueue(ExportOrdersTask, undefined);
  }

  @Get(':taskId')
  @Header('Cache-Control', 'no-store')
  async download(
    @Param('taskId') taskId: string,
    @Res() response: Response,
  ): Promise<void> {
    // `queue.get` reads anybody's task, so the route has to check the owner.
    const task = await this.queue.get(taskId);
    if (
      task?.name !== 'exports.orders' ||
      task.state !== 'succeeded' ||
      task.caller.subject !== this.caller.subject ||
      task.caller.tenant !== this.caller.tenant
    )
      throw new NotFoundException('You have no finished export with this id.');
    const { file } = exported.parse(task.result);
    response.type('csv').download(file, 'orders.csv', { root: this.folder });
  }
}
