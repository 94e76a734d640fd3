import { Injectable, Logger } from '@nestjs/common';
import type { Observable } from 'rxjs';
import { messageOf, withDeadline } from '../../common/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Scheduler } from '../schedules/scheduler.service.js';
import { repeatStrategy } from '../schedules/ticks.js';
import { QueueBackend } from '../storage/queue-backend.js';
import {
  STALL_CHECK,
  TaskQueues,
  type QueueOptions,
} from '../storage/task-queues.service.js';
import { QueueKeeper } from '../upkeep/queue-keeper.service.js';
import { WorkerHeartbeat } from '../upkeep/worker-heartbeat.service.js';
import { OutcomeReporter } from './outcome-reporter.service.js';
import { JobProcessor, type AttemptReport } from './job-processor.service.js';
import { LockKeeper } from './lock-keeper.service.js';
import { RunningAttempts } from './running-attempts.service.js';
import { TaskWorker, type TaskWorkerOptions } from './task-worker.js';

const ERROR_LOG_INTERVAL_MS = 5000;
/** How long a worker may take to record its last outcomes, once no task is running. */
const CLOSE_TIMEOUT_MS = 5000;

/** The hosted consumer: one BullMQ worker for each queue that the process serves, from when the application is up. */
@Injectable()
export class BackgroundTaskConsumer {
  private readonly logger = new Logger('BackgroundTask');
  private readonly workers: TaskWorker[] = [];
  private errorLoggedAt = 0;

  constructor(
    private readonly processor: JobProcessor,
    private readonly running: RunningAttempts,
    private readonly reporter: OutcomeReporter,
    private readonly keeper: QueueKeeper,
    private readonly heartbeat: WorkerHeartbeat,
    private readonly scheduler: Scheduler,
    private readonly locks: LockKeeper,
    private readonly queues: TaskQueues,
    private readonly backend: QueueBackend,
    private readonly settings: TaskSettings,
    lifetime: ApplicationLifetime,
  ) {
    if (!settings.runTasks) return;
    lifetime.onStarted(() => this.start());
    lifetime.onShutdown('work', () => this.stop());
  }

  /** `off` in a process that only enqueues. */
  get status(): 'running' | 'stopped' | 'off' {
    if (!this.settings.runTasks) return 'off';
    const live = this.workers.filter(
      (worker) => worker.isRunning() && !worker.closing,
    );
    return live.length === this.queues.served.length ? 'running' : 'stopped';
  }

  /** The queues whose worker in this process is running but cannot take work, because its claims fail or hang. */
  get stuckQueues(): string[] {
    const stuck = this.workers.filter(({ canTakeWork }) => !canTakeWork);
    return stuck.map(({ name }) => name);
  }

  /** How each attempt in this process ended. */
  get attempts(): Observable<AttemptReport> {
    return this.processor.reports.asObservable();
  }

  /** @internal */
  workerOf(queue: string): TaskWorker {
    return this.workers[this.queues.served.indexOf(queue)];
  }

  private async start(): Promise<void> {
    await this.keeper.setUp();
    await this.heartbeat.start();
    this.scheduler.wake();
    for (const options of this.queues.options) {
      if (this.queues.served.includes(options.name))
        await this.createWorker(options).waitUntilReady();
    }
    for (const worker of this.workers)
      worker.run().catch((error: unknown) => this.report(error));
  }

  private createWorker({
    name,
    concurrency,
    rateLimit,
  }: QueueOptions): TaskWorker {
    const { stallMs } = this.settings;
    const options: TaskWorkerOptions = {
      connection: this.backend.patientConnection,
      prefix: this.backend.prefix,
      settings: { repeatStrategy },
      autorun: false,
      concurrency: concurrency ?? this.settings.concurrency,
      isConcurrencyShared: concurrency !== undefined,
      limiter: rateLimit && { max: rateLimit.max, duration: rateLimit.perMs },
      lockDuration: this.locks.lockMs,
      skipLockRenewal: true,
      stalledInterval: Math.round(stallMs / 6),
      maxStalledCount: STALL_CHECK.maxStalledCount,
      runRetryDelay: 500,
    };
    const worker = new TaskWorker(
      name,
      (job, claimedAt) => this.processor.process(job, claimedAt),
      options,
      this.backend,
      this.reporter,
    );
    worker.on('error', (error) => this.report(error));
    this.workers.push(worker);
    return worker;
  }

  private async stop(): Promise<void> {
    const closed = Promise.all(this.workers.map((worker) => worker.close()));
    await this.running.idle();
    await withDeadline(closed, CLOSE_TIMEOUT_MS, () => {
      for (const worker of this.workers) worker.disconnect().catch(() => {});
    });
  }

  /** An outage makes every worker fail many times a second. So at most one such error is logged every few seconds. */
  private report(error: unknown): void {
    if (Date.now() - this.errorLoggedAt < ERROR_LOG_INTERVAL_MS) return;
    this.errorLoggedAt = Date.now();
    this.logger.error(
      `A worker has trouble with the queue: ${messageOf(error)}`,
    );
  }
}
