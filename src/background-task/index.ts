export * from './background-task-queue.service.js';
export * from './background-task.module.js';
export {
  TASK_OPTIONS,
  type BackgroundTaskOptions,
} from './background-task.options.js';
export type { FastForwardOptions } from './fast-forward.service.js';
export {
  HostedService,
  type HostedServiceHandler,
} from './in-process/hosted-service.decorator.js';
export * from './in-process/write-behind.service.js';
export type { WatchOptions } from './live/task-watcher.service.js';
export * from './mock-task-queue.js';
export type * from './operations/operations.types.js';
export * from './operations/task-operations.service.js';
export * from './routes/accepts-task.decorator.js';
export * from './routes/for-operators.decorator.js';
export * from './routes/operator-access.service.js';
export { TaskDto } from './routes/task.dto.js';
export * from './running/background-task.consumer.js';
export type { AttemptReport } from './running/job-processor.service.js';
export * from './schedules/task-schedules.service.js';
export { cronFault } from './schedules/cron.js';
export type { ActionRecord } from './storage/actions.repository.js';
export type { AttemptRecord } from './storage/stored-attempt.js';
export type { QueueOptions } from './storage/task-queues.service.js';
export { TaskFailed } from './task-failed.event.js';
export * from './task-inspector.service.js';
export {
  TaskInterceptor,
  type TaskInterceptorHandler,
  type TaskInterceptorOptions,
} from './task-interceptor.decorator.js';
export * from './task-monitor.service.js';
export { isFinal, TASK_STATES, type TaskState } from './task-life.js';
export {
  Task,
  type TaskAccess,
  type TaskConcurrency,
  type TaskDebounce,
  type TaskOptions,
  type TaskSchedule,
  type TaskUnique,
} from './task.decorator.js';
export * from './task.errors.js';
export * from './task.types.js';
