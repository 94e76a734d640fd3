import {
  BadRequestException,
  Controller,
  Get,
  Header,
  Param,
  Post,
  Res,
} from '@nestjs/common';
import {
  ApiHeader,
  ApiOkResponse,
  ApiOperation,
  ApiTags,
} from '@nestjs/swagger';
import type { Response } from 'express';
import { CurrentCaller } from '../../scope/index.js';
import { BackgroundTaskQueue } from '../background-task-queue.service.js';
import { withoutTaskSecrets } from '../operations/shown.js';
import { BATCH } from '../storage/ids.js';
import { toTaskInfo } from '../storage/stored-task.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { TaskRegistry } from '../task-registry.service.js';
import { TaskNotFoundError } from '../task.errors.js';
import type { TaskInfo } from '../task.types.js';
import { AcceptsTask } from './accepts-task.decorator.js';
import { OperatorAccess } from './operator-access.service.js';
import { TaskStreams } from './task-streams.service.js';
import { TaskDto } from './task.dto.js';

/**
 * Callers reach their own tasks, as far as the task's `access` lets them. Operators and viewers
 * reach all tasks, and see those of others with the secrets struck out. This holds whatever guard
 * the application has.
 */
@ApiTags('tasks')
@Controller('v1/tasks')
export class TasksController {
  constructor(
    private readonly queue: BackgroundTaskQueue,
    private readonly reader: TaskReader,
    private readonly registry: TaskRegistry,
    private readonly streams: TaskStreams,
    private readonly caller: CurrentCaller,
    private readonly operators: OperatorAccess,
  ) {}

  @Get(':id')
  @Header('Cache-Control', 'no-store')
  @ApiOperation({ summary: 'Read a task' })
  @ApiOkResponse({ type: TaskDto, description: 'The task' })
  async get(@Param('id') id: string): Promise<TaskDto> {
    const { task, asOwner } = await this.find(id, 'read');
    return TaskDto.from(asOwner ? task : withoutTaskSecrets(task));
  }

  @Get(':id/events')
  @ApiOperation({ summary: 'Follow a task until its final state' })
  @ApiHeader({
    name: 'Last-Event-ID',
    required: false,
    description: 'The last chunk already seen',
  })
  @ApiOkResponse({
    description: 'Server-sent events named state, progress and chunk',
    content: { 'text/event-stream': { schema: { type: 'string' } } },
  })
  async events(
    @Param('id') id: string,
    @Res() response: Response,
  ): Promise<void> {
    const lastEventId = response.req.header('Last-Event-ID') || '0';
    if (!/^\d{1,15}$/.test(lastEventId)) {
      throw new BadRequestException('Last-Event-ID must be the id of a chunk.');
    }
    const { asOwner } = await this.find(id, 'read');
    await this.streams.serve(
      id,
      { afterChunk: Number(lastEventId), asOwner },
      response,
    );
  }

  @Post(':id/cancel')
  @ApiOperation({ summary: 'Cancel a queued or running task' })
  @AcceptsTask()
  async cancel(@Param('id') id: string): Promise<TaskInfo> {
    const { task } = await this.find(id, 'act');
    return this.queue.cancel(task);
  }

  @Post(':id/retry')
  @ApiOperation({ summary: 'Run a failed or cancelled task again' })
  @AcceptsTask()
  async retry(@Param('id') id: string): Promise<TaskInfo> {
    const { task } = await this.find(id, 'act');
    return this.queue.retry(task);
  }

  /** A task that the caller may not see answers as an unknown one does. */
  private async find(
    id: string,
    to: 'read' | 'act',
  ): Promise<{ task: TaskInfo; asOwner: boolean }> {
    const stored = await this.reader.require(id);
    const task = toTaskInfo(stored);
    const { subject, tenant } = this.caller;
    const isOwn =
      subject !== undefined &&
      task.caller.subject === subject &&
      task.caller.tenant === tenant;
    // The deployed class's `access` applies, also to tasks that were stored with another.
    const { access = 'owner' } =
      this.registry.named(task.name.replace(BATCH, '')) ?? stored.data;
    const asOwner = isOwn && (access !== 'admin' || this.operators.mayAct);
    if (!asOwner && !this.operators.mayRead) throw new TaskNotFoundError();
    if (!asOwner || (to === 'act' && access === 'read'))
      this.operators.require(to, task);
    return { task, asOwner };
  }
}
