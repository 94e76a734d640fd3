import { Task, type TaskConcurrency } from 'nest-tasks-starter/background-task';
import { TodoChanged } from './todo-changed.event.js';
import type { TodoParams } from './todo.dto.js';
import { TodoRepository } from './todo.repository.js';
import { TodosClient } from './todos.client.js';

/** One todo's pushes run in order, retries included. Those of different todos run side by side. */
export const IN_ORDER_PER_TODO: TaskConcurrency<TodoParams> = {
  group: 'todos.push',
  key: ({ id }) => id,
  max: 1,
};

/**
 * Sends a change upstream. It sends the row as it is now, not as the event had it, so a failed push
 * that is retried by hand cannot bring back an old value.
 */
@Task({
  name: 'todos.push',
  on: TodoChanged,
  concurrency: IN_ORDER_PER_TODO,
  attempts: 15,
})
export class PushTodoTask {
  constructor(
    private readonly api: TodosClient,
    private readonly todos: TodoRepository,
  ) {}

  async run({ id }: TodoParams): Promise<void> {
    const change = await this.todos.findUnpushed(id);
    if (!change) return;
    await this.api.setCompleted(id, change.completed);
    await this.todos.markPushed(id, change.revision);
  }
}
