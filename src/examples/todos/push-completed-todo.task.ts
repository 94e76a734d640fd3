import { Task } from 'nest-tasks-starter/background-task';
import { IN_ORDER_PER_TODO, PushTodoTask } from './push-todo.task.js';
import { TodoParams } from './todo.dto.js';

/**
 * Pushes a todo upstream like `PushTodoTask`, but as a member of a batch. Its payload is only the id. A
 * request that repeats an idempotency key must enqueue the same payloads, and the `changedAt` of a
 * `TodoChanged` would differ each time.
 */
@Task({
  name: 'todos.push-completed',
  payload: TodoParams,
  concurrency: IN_ORDER_PER_TODO,
  attempts: 15,
})
export class PushCompletedTodoTask extends PushTodoTask {}
