import { ConfigurableModuleBuilder } from '@nestjs/common';
import {
  DEFAULT_OPERATOR_ROLE,
  roleFaults,
  StartupError,
  type Backoff,
} from '../common/index.js';

const HOUR_MS = 3_600_000;

/** The options of `BackgroundTaskModule` with their defaults, as its providers inject them. */
export class TaskSettings {
  /** Keeps the queue on this Redis server instead of in the application's database. */
  redisUrl?: string;
  /** Keeps this application's queues and schedules apart from another's on the same servers. */
  prefix = '';
  /** `false` for a process that only enqueues. */
  runTasks = true;
  /** The queues that this process takes tasks from. By default, all that are registered. It can still enqueue to all. */
  queues?: string[];
  /** Tasks at once, per queue and process. */
  concurrency = 10;
  /** How soon a dead worker's task is noticed. */
  stallMs = 30_000;
  /** How often a task may lose its worker and still be run again. */
  maxStalls = 3;
  /** The task system's own connections to PostgreSQL, apart from the connections that listen for notifications. */
  poolSize = 10;

  /** These three apply to tasks that do not set their own. */
  attempts = 10;
  backoff: Backoff = { delayMs: 1000, maxDelayMs: HOUR_MS };
  timeoutMs = 300_000;

  /** The size of a payload or a result, as JSON. */
  maxPayloadBytes = 256 * 1024;
  /** The size of a chunk, a progress value or a checkpoint, as JSON. */
  maxChunkBytes = 64 * 1024;
  /** The newest chunks kept of each task. */
  maxChunks = 1000;
  /** Unfinished tasks per queue, beyond which `enqueue` refuses. */
  maxBacklog = 1_000_000;

  keepSucceededMs = 24 * HOUR_MS;
  /** This applies to cancelled tasks too. */
  keepFailedMs = 7 * 24 * HOUR_MS;
  /** Succeeded tasks kept per queue, and as many failed ones. */
  keepCount = 100_000;
  /** How long a task waits for a worker that knows its name. */
  keepUnknownMs = 24 * HOUR_MS;
  /** How long a task that no worker can run may hold up other tasks of its key or schedule. Then it fails. */
  maxStrandedMs = 600_000;
  /** For how long a task may be postponed without using an attempt, while it fails with an error that is `unsent`. */
  maxUnsentMs = HOUR_MS;
  /** Tasks that may be inside `waitFor` at once, per queue and process. */
  maxWaitingTasks = 1000;

  /** The role that reaches the operator's routes and other callers' tasks, in every tenant. */
  operatorRole = DEFAULT_OPERATOR_ROLE;
  /** A role that may read all that an operator reads, and change nothing. */
  viewerRole?: string;

  maxStreamsPerCaller = 1000;
  /** How often an event stream sends a comment. A client that reads nothing for two of these periods is dropped. */
  heartbeatMs = 15_000;

  fireAndForgetConcurrency = 10;
  fireAndForgetBacklog = 10_000;
  fireAndForgetTimeoutMs = 60_000;

  constructor(options: BackgroundTaskOptions = {}) {
    for (const [name, value] of Object.entries(options)) {
      if (
        typeof value === 'number' &&
        !(Number.isInteger(value) && value > 0)
      ) {
        throw new StartupError(
          `BackgroundTaskModule: ${name} must be a whole number above 0.`,
        );
      }
      if (value !== undefined) Object.assign(this, { [name]: value });
    }
    const [roleFault] = [
      ...roleFaults(this.operatorRole).map((fault) => `operatorRole ${fault}`),
      ...roleFaults(this.viewerRole, this.operatorRole).map(
        (fault) => `viewerRole ${fault}`,
      ),
    ];
    if (roleFault)
      throw new StartupError(`BackgroundTaskModule: ${roleFault}.`);
    if (this.poolSize < 2)
      throw new StartupError(
        'BackgroundTaskModule: poolSize must be 2 or more.',
      );
    if (!/^([a-z][a-z\d_]{0,39})?$/.test(this.prefix)) {
      throw new StartupError(
        'BackgroundTaskModule: prefix (TASK_PREFIX) must be up to 40 small letters, digits or "_", starting with a letter.',
      );
    }
  }
}

export type BackgroundTaskOptions = Partial<TaskSettings>;

export const {
  ConfigurableModuleClass: ConfigurableTaskModule,
  MODULE_OPTIONS_TOKEN: TASK_OPTIONS,
} = new ConfigurableModuleBuilder<BackgroundTaskOptions>()
  .setClassMethodName('forRoot')
  .build();
