import {
  Body,
  Controller,
  Delete,
  Get,
  HttpCode,
  HttpStatus,
  Param,
  Post,
  Query,
} from '@nestjs/common';
import {
  ApiNoContentResponse,
  ApiOkResponse,
  ApiOperation,
  ApiTags,
} from '@nestjs/swagger';
import { ApiPageResponse, PageQuery, type Page } from '../../common/index.js';
import { BackgroundTaskQueue } from '../background-task-queue.service.js';
import { BulkDto, TaskListQuery } from '../operations/filters.dto.js';
import { TaskOperations } from '../operations/task-operations.service.js';
import type { TaskInfo } from '../task.types.js';
import { AcceptsTask } from './accepts-task.decorator.js';
import { ForOperators } from './for-operators.decorator.js';
import {
  FailureGroupDto,
  TaskDetailsDto,
  TaskSummaryDto,
} from './operations.dto.js';
import { BacklogDto, QueueDto, ScheduleDto } from './queues.dto.js';

/** `TaskOperations` over HTTP. */
@ApiTags('operations')
@Controller('v1')
@ForOperators()
export class OperationsController {
  constructor(
    private readonly operations: TaskOperations,
    private readonly queue: BackgroundTaskQueue,
  ) {}

  @Get('tasks')
  @ApiOperation({
    summary: 'List the tasks that match, newest first (operator or viewer)',
  })
  @ApiPageResponse(TaskSummaryDto)
  list(@Query() query: TaskListQuery): Promise<Page<TaskSummaryDto>> {
    return this.operations.list(query);
  }

  @Get('tasks/failures')
  @ApiOperation({
    summary: 'Group the failed tasks by name and error (operator or viewer)',
  })
  @ApiOkResponse({ type: [FailureGroupDto], description: 'Largest first' })
  failures(): Promise<FailureGroupDto[]> {
    return this.operations.failures();
  }

  @Get('tasks/:id/details')
  @ApiOperation({
    summary: 'Read a task with its payload and attempts (operator or viewer)',
  })
  @ApiOkResponse({ type: TaskDetailsDto, description: 'The task' })
  details(@Param('id') id: string): Promise<TaskDetailsDto> {
    return this.operations.details(id);
  }

  @Post('tasks/retry')
  @ApiOperation({ summary: 'Retry the failed tasks that match (operator)' })
  @AcceptsTask()
  retryAll(@Body() filter: BulkDto): Promise<TaskInfo> {
    return this.operations.retryAll(filter);
  }

  @Post('tasks/cancel')
  @ApiOperation({
    summary: 'Cancel the unfinished tasks that match (operator)',
  })
  @AcceptsTask()
  cancelAll(@Body() filter: BulkDto): Promise<TaskInfo> {
    return this.operations.cancelAll(filter);
  }

  @Post('tasks/delete')
  @ApiOperation({ summary: 'Delete the ended tasks that match (operator)' })
  @AcceptsTask()
  deleteAll(@Body() filter: BulkDto): Promise<TaskInfo> {
    return this.operations.deleteAll(filter);
  }

  @Delete('tasks/:id')
  @HttpCode(HttpStatus.NO_CONTENT)
  @ApiOperation({
    summary: 'Delete an ended task and all that is stored of it (operator)',
  })
  @ApiNoContentResponse({ description: 'The task is gone' })
  delete(@Param('id') id: string): Promise<void> {
    return this.queue.delete(id);
  }

  @Post('tasks/:id/run')
  @ApiOperation({ summary: 'Wake a task that waits for a time (operator)' })
  @AcceptsTask()
  run(@Param('id') id: string): Promise<TaskInfo> {
    return this.queue.runNow(id);
  }

  @Get('queues')
  @ApiOperation({
    summary: 'List the queues with their counts (operator or viewer)',
  })
  @ApiOkResponse({ type: [QueueDto], description: 'Every registered queue' })
  queues(): Promise<QueueDto[]> {
    return this.operations.queues();
  }

  @Get('queues/:name/backlog')
  @ApiOperation({
    summary:
      "Count a queue's unfinished tasks by name and by tenant (operator or viewer)",
  })
  @ApiOkResponse({ type: BacklogDto, description: 'Largest first' })
  backlog(@Param('name') name: string): Promise<BacklogDto> {
    return this.operations.backlog(name);
  }

  @Post('queues/:name/pause')
  @HttpCode(HttpStatus.OK)
  @ApiOperation({ summary: 'Have no worker start tasks of a queue (operator)' })
  @ApiOkResponse({ type: QueueDto, description: 'The queue' })
  pause(@Param('name') name: string): Promise<QueueDto> {
    return this.operations.pause(name);
  }

  @Post('queues/:name/resume')
  @HttpCode(HttpStatus.OK)
  @ApiOperation({ summary: 'End the pause of a queue (operator)' })
  @ApiOkResponse({ type: QueueDto, description: 'The queue' })
  resume(@Param('name') name: string): Promise<QueueDto> {
    return this.operations.resume(name);
  }

  @Get('schedules')
  @ApiOperation({
    summary: 'List declared and run-time schedules (operator or viewer)',
  })
  @ApiPageResponse(ScheduleDto)
  schedules(@Query() query: PageQuery): Promise<Page<ScheduleDto>> {
    return this.operations.schedules(query);
  }

  @Post('schedules/:id/run')
  @ApiOperation({ summary: 'Run a schedule once more, now (operator)' })
  @AcceptsTask()
  runSchedule(@Param('id') id: string): Promise<TaskInfo> {
    return this.operations.runSchedule(id);
  }
}
