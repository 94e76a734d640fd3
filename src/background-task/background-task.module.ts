import { BullModule } from '@nestjs/bullmq';
import { Global, Module, type DynamicModule } from '@nestjs/common';
import { DiscoveryModule, ModulesContainer } from '@nestjs/core';
import { ScheduleModule } from '@nestjs/schedule';
import { Database, DatabaseModule } from '../database/index.js';
import { ApplicationLifetime, ScopeCoreModule } from '../scope/index.js';
import { BackgroundTaskQueue } from './background-task-queue.service.js';
import {
  ConfigurableTaskModule,
  TASK_OPTIONS,
  TaskSettings,
  type BackgroundTaskOptions,
} from './background-task.options.js';
import { TaskCanceller } from './control/task-canceller.service.js';
import { TaskControl } from './control/task-control.service.js';
import { TaskRetrier } from './control/task-retrier.service.js';
import { WakeUps } from './control/wake-ups.service.js';
import { Declarations } from './declarations.service.js';
import { BacklogLimit } from './enqueue/backlog-limit.service.js';
import { RepeatFinder } from './enqueue/repeats.service.js';
import { TaskBatcher } from './enqueue/task-batcher.service.js';
import { TaskDrafts } from './enqueue/task-drafts.service.js';
import { TaskKeys } from './enqueue/task-keys.service.js';
import { TaskProducer } from './enqueue/task-producer.service.js';
import { TaskWriter } from './enqueue/task-writer.service.js';
import { FastForward } from './fast-forward.service.js';
import { FireAndForget } from './in-process/fire-and-forget.service.js';
import { HostedServices } from './in-process/hosted-services.service.js';
import { WriteBehind } from './in-process/write-behind.service.js';
import { TaskFeeds } from './live/task-feeds.service.js';
import { TaskWatcher } from './live/task-watcher.service.js';
import { BulkActions } from './operations/bulk-actions.service.js';
import { ScheduleBoard } from './operations/schedule-board.service.js';
import { TaskExaminer } from './operations/task-examiner.service.js';
import { TaskFinder } from './operations/task-finder.service.js';
import { TaskOperations } from './operations/task-operations.service.js';
import { OperationsController } from './routes/operations.controller.js';
import { TaskStreams } from './routes/task-streams.service.js';
import { TasksController } from './routes/tasks.controller.js';
import { Aftermath } from './running/aftermath.service.js';
import { AttemptRunner } from './running/attempt-runner.service.js';
import { BackgroundTaskConsumer } from './running/background-task.consumer.js';
import { FailurePublisher } from './running/failure-publisher.service.js';
import { Interceptors } from './running/interceptors.service.js';
import { JobGate } from './running/job-gate.service.js';
import { JobProcessor } from './running/job-processor.service.js';
import { LockKeeper } from './running/lock-keeper.service.js';
import { QueueKeeper } from './running/queue-keeper.service.js';
import { RetryPolicy } from './running/retry-policy.service.js';
import { RollbackCheck } from './running/rollback-check.service.js';
import { RunningAttempts } from './running/running-attempts.service.js';
import { Slots } from './running/slots.service.js';
import { DeclaredSchedules } from './schedules/declared-schedules.service.js';
import { Scheduler } from './schedules/scheduler.service.js';
import { TaskSchedules } from './schedules/task-schedules.service.js';
import { repeatStrategy } from './schedules/ticks.js';
import { createTaskHolds } from './storage/holds.migration.js';
import { Holds } from './storage/holds.repository.js';
import { Jobs } from './storage/jobs.js';
import { openTaskDatabase, openBackend } from './storage/open-stores.js';
import { createTaskOutbox } from './storage/outbox.migration.js';
import { Outbox } from './storage/outbox.service.js';
import { QueueBackend } from './storage/queue-backend.js';
import { Retention } from './storage/retention.service.js';
import { TaskDatabase } from './storage/task-database.js';
import {
  DEFAULT_QUEUE,
  type QueueOptions,
  QueueRegistration,
  TaskQueues,
} from './storage/task-queues.service.js';
import { TaskReader } from './storage/task-reader.service.js';
import { TaskInspector } from './task-inspector.service.js';
import { TaskMonitor } from './task-monitor.service.js';
import { TaskRegistry } from './task-registry.service.js';
import { Admission } from './waiting/admission.service.js';
import { Batches } from './waiting/batches.service.js';
import { Delivery } from './waiting/delivery.service.js';
import { Dispatcher } from './waiting/dispatcher.service.js';
import { Endings } from './waiting/endings.service.js';
import { HoldWriter } from './waiting/hold-writer.service.js';
import { Parking } from './waiting/parking.service.js';
import { Rescuer } from './waiting/rescuer.service.js';

@Module({})
class TaskQueueModule {}

function queueModule(options: QueueOptions): DynamicModule {
  const bullQueue = BullModule.registerQueueAsync({
    name: options.name,
    inject: [QueueBackend],
    // The prefix is stated, so that an application's own `BullModule.forRoot` cannot change it.
    useFactory: ({ connection, prefix }: QueueBackend) => ({
      connection,
      prefix,
      settings: { repeatStrategy },
      defaultJobOptions: {},
    }),
  });
  return {
    module: TaskQueueModule,
    imports: [bullQueue],
    providers: [
      { provide: QueueRegistration, useValue: new QueueRegistration(options) },
    ],
  };
}

/** Two active `ScheduleModule`s fire every timer twice, so this one yields to the application's own. */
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
    DatabaseModule.forFeature([createTaskOutbox, createTaskHolds]),
    queueModule({ name: DEFAULT_QUEUE }),
  ],
  // The first has paths that the second would take for ids.
  controllers: [OperationsController, TasksController],
  providers: [
    {
      provide: TaskSettings,
      inject: [TASK_OPTIONS],
      useFactory: (options: BackgroundTaskOptions) => new TaskSettings(options),
    },
    {
      provide: TaskDatabase,
      inject: [TaskSettings, Database, ApplicationLifetime],
      useFactory: openTaskDatabase,
    },
    {
      provide: QueueBackend,
      inject: [TaskSettings, TaskDatabase, ApplicationLifetime],
      useFactory: openBackend,
    },
    {
      provide: Jobs,
      inject: [QueueBackend],
      useFactory: ({ jobs }: QueueBackend) => jobs,
    },
    // What users call
    BackgroundTaskQueue,
    Declarations,
    TaskRegistry,
    TaskMonitor,
    TaskInspector,
    // enqueue/
    TaskProducer,
    TaskDrafts,
    TaskKeys,
    TaskWriter,
    RepeatFinder,
    TaskBatcher,
    BacklogLimit,
    // storage/
    TaskQueues,
    TaskReader,
    Holds,
    Outbox,
    Retention,
    // waiting/
    HoldWriter,
    Parking,
    Dispatcher,
    Admission,
    Endings,
    Batches,
    Delivery,
    Rescuer,
    // running/
    BackgroundTaskConsumer,
    JobProcessor,
    JobGate,
    AttemptRunner,
    Interceptors,
    RetryPolicy,
    RollbackCheck,
    FailurePublisher,
    Aftermath,
    RunningAttempts,
    LockKeeper,
    QueueKeeper,
    Slots,
    // control/
    TaskControl,
    TaskCanceller,
    TaskRetrier,
    WakeUps,
    // operations/
    TaskOperations,
    TaskFinder,
    TaskExaminer,
    BulkActions,
    ScheduleBoard,
    // schedules/
    TaskSchedules,
    DeclaredSchedules,
    Scheduler,
    // live/ and routes/
    TaskFeeds,
    TaskWatcher,
    TaskStreams,
    // in-process/
    FastForward,
    FireAndForget,
    WriteBehind,
    HostedServices,
  ],
  exports: [
    BackgroundTaskQueue,
    BackgroundTaskConsumer,
    TaskSchedules,
    TaskOperations,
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
