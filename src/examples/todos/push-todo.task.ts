import { Task } from '../../background-task/index.js';
import { TodoChanged } from './todo-changed.event.js';
import { TodoRepository } from './todo.repository.js';
import { TodosClient } from './todos.client.js';

export const PUSH_QUEUE = 'todos-push';

/**
 * Sends a change upstream. It sends the row as it is now, not as the event had it, and its queue
 * runs one task at a time, so however changes and retries interleave, the last value wins.
 */
@Task({ name: 'todos.push', on: TodoChanged, queue: PUSH_QUEUE, attempts: 15 })
export class PushTodoTask {
  constructor(
    private readonly api: TodosClient,
    private readonly todos: TodoRepository,
  ) {}

  async run({ id }: TodoChanged): Promise<void> {
    const change = await this.todos.findUnpushed(id);
    if (!change) return;
    await this.api.setCompleted(id, change.completed);
    await this.todos.markPushed(id, change.revision);
  }
}
