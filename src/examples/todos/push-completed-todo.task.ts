import { Task } from 'nest-tasks-starter/background-task';
import { IN_ORDER_PER_TODO, PushTodoTask } from './push-todo.task.js';
import { TodoParams } from './todo.dto.js';

/**
 * The same push as a member of a batch. Its payload is the id alone: a repeat of an idempotency key
 * must bring the same payloads, and the time in a `TodoChanged` would differ.
 */
@Task({
  name: 'todos.push-completed',
  payload: TodoParams,
  concurrency: IN_ORDER_PER_TODO,
  attempts: 15,
})
export class PushCompletedTodoTask extends PushTodoTask {}
