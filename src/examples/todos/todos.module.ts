import { Module } from '@nestjs/common';
import {
  BackgroundTaskModule,
  TaskSchedules,
} from 'nest-tasks-starter/background-task';
import { Settings } from 'nest-tasks-starter/config';
import { DatabaseModule } from 'nest-tasks-starter/database';
import { HttpClientModule } from 'nest-tasks-starter/http-client';
import { ApplicationLifetime } from 'nest-tasks-starter/scope';
import { AuditModule } from '../audit/audit.module.js';
import { AnnounceTodoTask } from './announce-todo.task.js';
import { todosClientOptions, webhookClientOptions } from './client-options.js';
import { TodosPageController } from './page/todos-page.controller.js';
import { PushCompletedTodoTask } from './push-completed-todo.task.js';
import { PushTodoTask } from './push-todo.task.js';
import { SyncTodosTask } from './sync-todos.task.js';
import { TodoRepository } from './todo.repository.js';
import { TodosClient } from './todos.client.js';
import { TodosController } from './todos.controller.js';
import { createTodos } from './todos.migration.js';
import { TodosService } from './todos.service.js';
import { TodosSettings } from './todos.settings.js';
import { WebhookClient } from './webhook.client.js';

@Module({
  imports: [
    AuditModule,
    DatabaseModule.forFeature([createTodos]),
    // The first release stored pushes in this queue. It stays registered so that any that are left still run.
    BackgroundTaskModule.registerQueue({ name: 'todos-push', concurrency: 1 }),
    HttpClientModule.registerAsync(TodosClient, {
      inject: [TodosSettings, Settings, ApplicationLifetime],
      useFactory: todosClientOptions,
    }),
    HttpClientModule.registerAsync(WebhookClient, {
      inject: [TodosSettings],
      useFactory: webhookClientOptions,
    }),
  ],
  controllers: [TodosController, TodosPageController],
  providers: [
    TodosService,
    TodoRepository,
    SyncTodosTask,
    PushTodoTask,
    PushCompletedTodoTask,
    AnnounceTodoTask,
  ],
})
export class TodosModule {
  constructor(
    schedules: TaskSchedules,
    { TODOS_SYNC_CRON: cron }: TodosSettings,
  ) {
    if (cron) schedules.set(SyncTodosTask, { cron });
  }
}
