import {
  Body,
  Controller,
  Get,
  Header,
  Param,
  Patch,
  Post,
  Query,
} from '@nestjs/common';
import {
  ApiBody,
  ApiConflictResponse,
  ApiNotFoundResponse,
  ApiOkResponse,
  ApiOperation,
  ApiTags,
} from '@nestjs/swagger';
import {
  AcceptsTask,
  BackgroundTaskQueue,
  IdempotencyKey,
  type EnqueuedBatch,
  type EnqueuedTask,
} from 'nest-tasks-starter/background-task';
import {
  ApiPageResponse,
  PageQuery,
  type Page,
} from 'nest-tasks-starter/common';
import { AuditTrail } from '../audit/audit-trail.service.js';
import { SyncTodosPayload, SyncTodosTask } from './sync-todos.task.js';
import {
  CompleteTodosDto,
  Todo,
  TodoParams,
  UpdateTodoDto,
} from './todo.dto.js';
import { TodosService } from './todos.service.js';

/** A browser may keep the reply, but asks with its ETag before it uses it again. */
const REVALIDATE = 'private, no-cache';

@ApiTags('todos')
@Controller('v1/todos')
export class TodosController {
  constructor(
    private readonly todos: TodosService,
    private readonly queue: BackgroundTaskQueue,
    private readonly audit: AuditTrail,
  ) {}

  @Post('sync')
  @ApiOperation({ summary: 'Start copying the todos from the upstream' })
  @ApiBody({ type: SyncTodosPayload, required: false })
  @AcceptsTask()
  async sync(
    @Body() payload: SyncTodosPayload,
    @IdempotencyKey() idempotencyKey?: string,
  ): Promise<EnqueuedTask> {
    const task = await this.queue.enqueue(SyncTodosTask, payload, {
      idempotencyKey,
    });
    if (!task.repeated) this.audit.record('todos.sync', task.id);
    return task;
  }

  @Post('complete')
  @ApiOperation({
    summary: 'Tick many todos here, and start a batch that pushes them',
    description:
      "The batch's `progress` is `{ total, succeeded, failed, cancelled }`. Cancelling it stops the pushes and unticks nothing.",
  })
  @ApiNotFoundResponse({ description: 'An id is unknown. No todo is changed' })
  @ApiConflictResponse({ description: 'The key was used with other ids' })
  @AcceptsTask()
  async complete(
    @Body() { ids }: CompleteTodosDto,
    @IdempotencyKey() idempotencyKey?: string,
  ): Promise<EnqueuedBatch> {
    const batch = await this.todos.complete(ids, idempotencyKey);
    if (!batch.repeated) this.audit.record('todos.complete', batch.id);
    return batch;
  }

  @Get()
  @Header('Cache-Control', REVALIDATE)
  @ApiOperation({ summary: 'List the todos by id' })
  @ApiPageResponse(Todo)
  list(@Query() query: PageQuery): Promise<Page<Todo>> {
    return this.todos.list(query);
  }

  @Get(':id')
  @Header('Cache-Control', REVALIDATE)
  @ApiOperation({ summary: 'Read a todo' })
  @ApiOkResponse({ type: Todo, description: 'The todo' })
  get(@Param() { id }: TodoParams): Promise<Todo> {
    return this.todos.get(id);
  }

  @Patch(':id')
  @ApiOperation({ summary: 'Tick or untick a todo, here and upstream' })
  @ApiOkResponse({ type: Todo, description: 'The todo as it now is' })
  async update(
    @Param() { id }: TodoParams,
    @Body() { completed }: UpdateTodoDto,
  ): Promise<Todo> {
    const todo = await this.todos.setCompleted(id, completed);
    this.audit.record('todos.update', String(id));
    return todo;
  }
}
