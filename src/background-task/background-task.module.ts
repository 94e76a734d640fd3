import { Global, Module, type DynamicModule } from '@nestjs/common';
import { DiscoveryModule, ModulesContainer } from '@nestjs/core';
import { ScheduleModule } from '@nestjs/schedule';
import { DatabaseModule } from '../database/index.js';
import { ScopeCoreModule } from '../scope/index.js';
import { BackgroundTaskQueue } from './background-task-queue.service.js';
import {
  ConfigurableTaskModule,
  TASK_OPTIONS,
  TaskSettings,
  type BackgroundTaskOptions,
} from './background-task.options.js';
import { CONTROL_PROVIDERS } from './control/providers.js';
import { Declarations } from './declarations.service.js';
import { ENQUEUE_PROVIDERS } from './enqueue/providers.js';
import { FastForward } from './fast-forward.service.js';
import { IN_PROCESS_PROVIDERS } from './in-process/providers.js';
import { WriteBehind } from './in-process/write-behind.service.js';
import { LIVE_PROVIDERS } from './live/providers.js';
import { OPERATIONS_PROVIDERS } from './operations/providers.js';
import { TaskOperations } from './operations/task-operations.service.js';
import { queueModule } from './queue-module.js';
import { OperationsController } from './routes/operations.controller.js';
import { OperatorAccess } from './routes/operator-access.service.js';
import { ROUTES_PROVIDERS } from './routes/providers.js';
import { TasksController } from './routes/tasks.controller.js';
import { BackgroundTaskConsumer } from './running/background-task.consumer.js';
import { RUNNING_PROVIDERS } from './running/providers.js';
import { SCHEDULES_PROVIDERS } from './schedules/providers.js';
import { TaskSchedules } from './schedules/task-schedules.service.js';
import { STEPS_PROVIDERS } from './steps/providers.js';
import { TASK_MIGRATIONS } from './storage/migrations/index.js';
import { STORAGE_PROVIDERS } from './storage/providers.js';
import { QueueBackend } from './storage/queue-backend.js';
import {
  DEFAULT_QUEUE,
  type QueueOptions,
} from './storage/task-queues.service.js';
import { TaskInspector } from './task-inspector.service.js';
import { TaskMonitor } from './task-monitor.service.js';
import { TaskRegistry } from './task-registry.service.js';
import { UPKEEP_PROVIDERS } from './upkeep/providers.js';
import { WAITING_PROVIDERS } from './waiting/providers.js';

/** Two active `ScheduleModule`s would fire every timer twice. So this one is inactive if the application imports its own. */
const timersModule = ScheduleModule.forRootAsync({
  inject: [ModulesContainer],
  useFactory: (modules: ModulesContainer) => {
    const alone =
      [...modules.values()].filter(
        ({ metatype }) => metatype === ScheduleModule,
      ).length === 1;
    return { cronJobs: alone, intervals: alone, timeouts: alone };
  },
});

/**
 * Durable tasks, schedules, `fireAndForget` and hosted services. Import `forRoot` once, beside
 * `DatabaseModule.forRoot`, and its providers can be injected everywhere.
 */
@Global()
@Module({
  imports: [
    ScopeCoreModule,
    DiscoveryModule,
    timersModule,
    DatabaseModule.forFeature(TASK_MIGRATIONS),
    queueModule({ name: DEFAULT_QUEUE }),
  ],
  // `OperationsController` comes first, since `TasksController` would take some of its paths for task ids.
  controllers: [OperationsController, TasksController],
  providers: [
    {
      provide: TaskSettings,
      inject: [TASK_OPTIONS],
      useFactory: (options: BackgroundTaskOptions) => new TaskSettings(options),
    },
    BackgroundTaskQueue,
    Declarations,
    TaskRegistry,
    TaskMonitor,
    TaskInspector,
    FastForward,
    ...STORAGE_PROVIDERS,
    ...ENQUEUE_PROVIDERS,
    ...WAITING_PROVIDERS,
    ...RUNNING_PROVIDERS,
    ...STEPS_PROVIDERS,
    ...CONTROL_PROVIDERS,
    ...SCHEDULES_PROVIDERS,
    ...UPKEEP_PROVIDERS,
    ...OPERATIONS_PROVIDERS,
    ...LIVE_PROVIDERS,
    ...ROUTES_PROVIDERS,
    ...IN_PROCESS_PROVIDERS,
  ],
  exports: [
    BackgroundTaskQueue,
    BackgroundTaskConsumer,
    TaskSchedules,
    TaskOperations,
    OperatorAccess,
    TaskMonitor,
    WriteBehind,
    QueueBackend,
  ],
})
export class BackgroundTaskModule extends ConfigurableTaskModule {
  /** Adds a named queue for `@Task({ queue })`. Import it once, in any module. */
  static registerQueue(options: QueueOptions): DynamicModule {
    return queueModule(options);
  }
}
