import { Injectable, NotFoundException } from '@nestjs/common';
import { BackgroundTaskQueue } from '../../background-task/index.js';
import type { Page, PageQuery } from '../../common/index.js';
import { UnitOfWork } from '../../database/index.js';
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
}

function notFound(id: number): never {
  throw new NotFoundException(`There is no todo ${id}.`);
}
