import { BullModule } from '@nestjs/bullmq';
import { Module, type DynamicModule } from '@nestjs/common';
import { repeatStrategy } from './schedules/ticks.js';
import { QueueBackend } from './storage/queue-backend.js';
import {
  QueueRegistration,
  type QueueOptions,
} from './storage/task-queues.service.js';

@Module({})
class TaskQueueModule {}

/** A module that registers one queue, with @nestjs/bullmq and with `TaskQueues`. */
export function queueModule(options: QueueOptions): DynamicModule {
  const bullQueue = BullModule.registerQueueAsync({
    name: options.name,
    inject: [QueueBackend],
    // The prefix and the job options are stated, so that an application's own `BullModule.forRoot` cannot change them.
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
