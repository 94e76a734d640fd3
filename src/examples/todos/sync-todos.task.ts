import { ApiPropertyOptional } from '@nestjs/swagger';
import { IsInt, IsOptional, Max, Min } from 'class-validator';
import { Task, type TaskContext } from 'nest-tasks-starter/background-task';
import type { PagePosition } from 'nest-tasks-starter/http-client';
import { TodoRepository } from './todo.repository.js';
import { TodosClient } from './todos.client.js';

export class SyncTodosPayload {
  @ApiPropertyOptional({
    type: 'integer',
    default: 100,
    minimum: 1,
    maximum: 1000,
  })
  @IsOptional()
  @IsInt()
  @Min(1)
  @Max(1000)
  pageSize?: number;
}

export interface SyncSummary {
  synced: number;
}

interface SyncCheckpoint extends SyncSummary {
  next: PagePosition;
}

/** Copies the upstream's todos, a page at a time. After a crash, a retry or a deploy it resumes. */
@Task({
  name: 'todos.sync',
  payload: SyncTodosPayload,
  attempts: 3,
  timeoutMs: 600_000,
})
export class SyncTodosTask {
  constructor(
    private readonly api: TodosClient,
    private readonly todos: TodoRepository,
  ) {}

  async run(
    payload: SyncTodosPayload,
    task: TaskContext<SyncCheckpoint>,
  ): Promise<SyncSummary> {
    let synced = task.lastCheckpoint?.synced ?? 0;
    const pages = this.api.pages(
      payload.pageSize ?? 100,
      task.lastCheckpoint?.next,
    );
    for await (const { items, total, next } of pages) {
      await this.todos.upsert(items);
      synced += items.length;
      await task.emit({ ids: items.map(({ id }) => id) });
      await task.progress({ synced, total });
      if (next !== undefined) await task.checkpoint({ next, synced });
    }
    return { synced };
  }
}
