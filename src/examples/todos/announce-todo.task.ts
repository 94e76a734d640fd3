import { Task, type TaskContext } from 'nest-tasks-starter/background-task';
import { TodoChanged } from './todo-changed.event.js';
import { WebhookClient } from './webhook.client.js';

/**
 * Announces a change by webhook. The message's id is the task's id, which is the same on every attempt,
 * so a receiver can recognise a repeated delivery.
 */
@Task({ name: 'todos.announce', on: TodoChanged, attempts: 15 })
export class AnnounceTodoTask {
  constructor(private readonly webhook: WebhookClient) {}

  async run(
    { id, completed, changedAt }: TodoChanged,
    task: TaskContext,
  ): Promise<{ delivered: boolean }> {
    if (!this.webhook.enabled) return { delivered: false };
    await this.webhook.deliver(task.id, {
      type: 'todo.changed',
      timestamp: changedAt,
      data: { id, completed },
    });
    return { delivered: true };
  }
}
