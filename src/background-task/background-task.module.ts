import { BullModule } from '@nestjs/bullmq';
import { Global, Logger, Module, type DynamicModule } from '@nestjs/common';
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
import { FireAndForget } from './in-process/fire-and-forget.service.js';
import { HostedServices } from './in-process/hosted-services.service.js';
import { WriteBehind } from './in-process/write-behind.service.js';
import { TaskFeeds } from './live/task-feeds.service.js';
import { TaskWatcher } from './live/task-watcher.service.js';
import { TaskStreams } from './routes/task-streams.service.js';
import { TasksController } from './routes/tasks.controller.js';
import { AttemptRunner } from './running/attempt-runner.service.js';
import { BackgroundTaskConsumer } from './running/background-task.consumer.js';
import { JobGate } from './running/job-gate.service.js';
import { JobProcessor } from './running/job-processor.service.js';
import { RunningAttempts } from './running/running-attempts.service.js';
import { TaskSchedules } from './running/task-schedules.service.js';
import { BacklogLimit } from './storage/backlog-limit.service.js';
import { createTaskOutbox } from './storage/outbox.migration.js';
import { Outbox } from './storage/outbox.service.js';
import { PostgresBackend } from './storage/postgres.backend.js';
import { QueueBackend } from './storage/queue-backend.js';
import { RedisBackend } from './storage/redis.backend.js';
import { Retention } from './storage/retention.service.js';
import { TaskBatcher } from './storage/task-batcher.service.js';
import {
  DEFAULT_QUEUE,
  QueueRegistration,
  TaskQueues,
  type QueueOptions,
} from './storage/task-queues.service.js';
import { TaskReader } from './storage/task-reader.service.js';
import { TaskWriter } from './storage/task-writer.service.js';
import { TaskControl } from './task-control.service.js';
import { TaskInspector } from './task-inspector.service.js';
import { TaskMonitor } from './task-monitor.service.js';
import { TaskProducer } from './task-producer.service.js';
import { TaskRegistry } from './task-registry.service.js';

@Module({})
class TaskQueueModule {}

function queueModule(options: QueueOptions): DynamicModule {
  const bullQueue = BullModule.registerQueueAsync({
    name: options.name,
    inject: [QueueBackend],
    // The prefix is stated, so that an application's own `BullModule.forRoot` cannot change it.
    useFactory: ({ connection }: QueueBackend) => ({
      connection,
      prefix: 'bull',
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

async function openBackend(
  { redisUrl, poolSize }: TaskSettings,
  database: Database,
  lifetime: ApplicationLifetime,
): Promise<QueueBackend> {
  const backend = redisUrl
    ? new RedisBackend(redisUrl)
    : new PostgresBackend(database.url, poolSize);
  lifetime.onShutdown('close', () => backend.close());
  await backend.open();
  lifetime.onStarted(async () => {
    // An outage is for readiness to report.
    const warning = await backend.check().catch(() => undefined);
    if (warning) new Logger('BackgroundTask').warn(warning);
  });
  return backend;
}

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
    DatabaseModule.forFeature([createTaskOutbox]),
    queueModule({ name: DEFAULT_QUEUE }),
  ],
  controllers: [TasksController],
  providers: [
    {
      provide: TaskSettings,
      inject: [TASK_OPTIONS],
      useFactory: (options: BackgroundTaskOptions) => new TaskSettings(options),
    },
    {
      provide: QueueBackend,
      inject: [TaskSettings, Database, ApplicationLifetime],
      useFactory: openBackend,
    },
    // What users call
    BackgroundTaskQueue,
    TaskRegistry,
    TaskProducer,
    TaskControl,
    TaskMonitor,
    TaskInspector,
    // storage/
    TaskQueues,
    TaskWriter,
    TaskBatcher,
    TaskReader,
    Outbox,
    BacklogLimit,
    Retention,
    // running/
    BackgroundTaskConsumer,
    JobProcessor,
    JobGate,
    AttemptRunner,
    RunningAttempts,
    TaskSchedules,
    // live/ and routes/
    TaskFeeds,
    TaskWatcher,
    TaskStreams,
    // in-process/
    FireAndForget,
    WriteBehind,
    HostedServices,
  ],
  exports: [
    BackgroundTaskQueue,
    BackgroundTaskConsumer,
    TaskSchedules,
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
