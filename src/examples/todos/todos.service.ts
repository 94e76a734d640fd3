import { Injectable, NotFoundException } from '@nestjs/common';
import {
  BackgroundTaskQueue,
  type EnqueuedBatch,
} from 'nest-tasks-starter/background-task';
import type { Page, PageQuery } from 'nest-tasks-starter/common';
import { UnitOfWork } from 'nest-tasks-starter/database';
import { AnnounceTodoTask } from './announce-todo.task.js';
import { PushCompletedTodoTask } from './push-completed-todo.task.js';
import { TodoChanged } from './todo-changed.event.js';
import type { Todo } from './todo.dto.js';
import { TodoRepository } from './todo.repository.js';

@Injectable()
export class TodosService {
  constructor(
    private readonly todos: TodoRepository,
    private readonly unitOfWork: UnitOfWork,
    private readonly queue: BackgroundTaskQueue,
  ) {}

  list(query: PageQuery): Promise<Page<Todo>> {
    return this.todos.list(query);
  }

  async get(id: number): Promise<Todo> {
    return (await this.todos.find(id)) ?? notFound(id);
  }

  /** The change and its follow-up tasks commit together, or not at all. */
  setCompleted(id: number, completed: boolean): Promise<Todo> {
    return this.unitOfWork.transaction(async () => {
      const todo =
        (await this.todos.setCompleted(id, completed)) ?? notFound(id);
      await this.queue.publish(
        new TodoChanged({ id, completed, changedAt: new Date() }),
      );
      return todo;
    });
  }

  /** Completes all the todos in one transaction. Returns the batch of tasks that push them upstream. */
  complete(wanted: number[], idempotencyKey?: string): Promise<EnqueuedBatch> {
    return this.unitOfWork.transaction(async () => {
      const ids = await this.todos.lock(wanted);
      const unknown = wanted.find((id) => !ids.includes(id));
      if (unknown !== undefined) notFound(unknown);

      const batch = await this.queue.enqueueBatch(
        PushCompletedTodoTask,
        ids.map((id) => ({ id })),
        { idempotencyKey },
      );
      // The idempotency key was used before. Change nothing, since the todos may have been reopened
      // after that first request.
      if (batch.repeated) return batch;

      await this.todos.complete(ids);
      // Enqueue only the announcements. Publishing `TodoChanged` would also enqueue a push for each
      // todo, and the batch already has those.
      const changedAt = new Date();
      await this.queue.enqueueMany(
        AnnounceTodoTask,
        ids.map((id) => new TodoChanged({ id, completed: true, changedAt })),
      );
      return batch;
    });
  }
}

function notFound(id: number): never {
  throw new NotFoundException(`There is no todo ${id}.`);
}
