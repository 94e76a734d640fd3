import { Injectable, Logger } from '@nestjs/common';
import { DelayedError, WaitingError } from 'bullmq';
import { Subject } from 'rxjs';
import {
  backoffDelay,
  hintsOf,
  MAX_TIMER_MS,
  messageOf,
} from '../../common/index.js';
import {
  ApplicationLifetime,
  ShutdownError,
  type Cancellation,
} from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { overdueMs, toStoredError, type TaskJob } from '../storage/envelope.js';
import { callerOf } from '../storage/task-info.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskRegistry } from '../task-registry.service.js';
import { TaskCancelledError } from '../task.errors.js';
import { AttemptRunner } from './attempt-runner.service.js';
import { JobAttemptStore } from './job-attempt-store.js';
import { JobGate } from './job-gate.service.js';
import { LockLostError, RunningAttempts } from './running-attempts.service.js';

/** How long an aborted attempt can take to end. */
const ABORTED_RUN_ENDS_MS = 1000;

/** How one attempt ended, for metrics. */
export interface AttemptReport {
  /** `unknown` for a task that this release does not have. */
  name: string;
  queue: string;
  outcome: 'succeeded' | 'retried' | 'failed' | 'cancelled' | 'interrupted';
  /** From when the task was due until it began. Only a first attempt has it. */
  waitMs?: number;
  runMs: number;
}

/** Takes one BullMQ job to its next state: run it, put it back, retry it or end it. */
@Injectable()
export class JobProcessor {
  readonly reports = new Subject<AttemptReport>();
  private readonly logger = new Logger('BackgroundTask');

  constructor(
    private readonly gate: JobGate,
    private readonly runner: AttemptRunner,
    private readonly running: RunningAttempts,
    private readonly registry: TaskRegistry,
    private readonly queues: TaskQueues,
    private readonly settings: TaskSettings,
    private readonly lifetime: ApplicationLifetime,
  ) {}

  async process(job: TaskJob): Promise<string> {
    // After an outage this worker may be handed a job that it still runs. That run must end first.
    if (this.running.loseLocks([String(job.id)]))
      return this.postpone(job, ABORTED_RUN_ENDS_MS);
    const cancellation = this.running.add(job);
    const waitMs =
      job.attemptsMade === 0 ? Math.max(0, overdueMs(job)) : undefined;
    const startedAt = performance.now();
    const report = (outcome: AttemptReport['outcome']): void => {
      const name = this.registry.named(job.name)?.name ?? 'unknown';
      const runMs = performance.now() - startedAt;
      this.reports.next({ name, queue: job.queueName, outcome, waitMs, runMs });
    };

    let verdict;
    try {
      this.lifetime.stopping.throwIfCancelled();
      verdict = await this.gate.admit(job);
      if (verdict === 'skip') return this.skip(job);
      if (typeof verdict !== 'number') {
        const result = await this.run(verdict, job, cancellation);
        report('succeeded');
        return result;
      }
    } catch (error) {
      if (
        cancellation.reason instanceof LockLostError ||
        this.isShutdown(error)
      ) {
        report('interrupted');
        return await this.requeue(job, error);
      }
      report(this.planRetry(job, error));
      throw toStoredError(error);
    } finally {
      this.running.remove(job);
    }
    return this.postpone(job, verdict);
  }

  private run(
    task: TaskDefinition,
    job: TaskJob,
    cancellation: Cancellation,
  ): Promise<string> {
    const store = new JobAttemptStore(
      job,
      this.queues.get(job.queueName),
      this.settings.maxChunks,
    );
    const { id = '', attemptsMade, data } = job;
    return this.runner.run({
      task,
      id,
      number: attemptsMade + 1,
      data,
      store,
      cancellation,
    });
  }

  private isShutdown(error: unknown): boolean {
    return error instanceof ShutdownError && this.lifetime.stopping.cancelled;
  }

  /** Sets what BullMQ does with the failure, by today's code rather than by what was stored. */
  private planRetry(job: TaskJob, error: unknown): AttemptReport['outcome'] {
    const { attempts, backoff } =
      this.registry.named(job.name) ?? this.settings;
    const { retryable = true, retryAfterMs } = hintsOf(error);
    const attempt = job.attemptsMade + 1;
    const asked = Math.min(Number(retryAfterMs) || 0, MAX_TIMER_MS);
    const delay = Math.ceil(Math.max(backoffDelay(backoff, attempt), asked));
    job.opts.attempts = retryable ? attempts : 0;
    job.opts.backoff = { type: 'fixed', delay };
    job.opts.stackTraceLimit = 3;

    const fields = logFieldsOf(job);
    if (error instanceof TaskCancelledError) {
      this.logger.log(`${job.name} was cancelled`, fields);
      return 'cancelled';
    }
    if (retryable && attempt < attempts) {
      this.logger.warn(`${job.name} failed and runs again in ${delay} ms`, {
        ...fields,
        err: error,
      });
      return 'retried';
    }
    this.logger.error(`${job.name} failed for good`, { ...fields, err: error });
    return 'failed';
  }

  // Neither of the next two uses an attempt. If the move fails, the job's lock runs out instead.

  private async requeue(job: TaskJob, reason: unknown): Promise<never> {
    this.logger.warn(
      `${job.name} is queued again: ${messageOf(reason)}`,
      logFieldsOf(job),
    );
    await job.moveToWait(job.token).catch(() => {});
    throw new WaitingError();
  }

  private async postpone(job: TaskJob, delayMs: number): Promise<never> {
    await job
      .moveToDelayed(Date.now() + Math.ceil(delayMs), job.token)
      .catch(() => {});
    throw new DelayedError();
  }

  private skip(job: TaskJob): string {
    this.logger.warn(
      `Skipped a tick of ${job.name}: the last one still runs`,
      logFieldsOf(job),
    );
    job.opts.removeOnComplete = true;
    return 'null';
  }
}

function logFieldsOf({ id = '', name, data, attemptsMade }: TaskJob): object {
  const { correlationId } = callerOf({ id, data });
  return { taskId: id, task: name, attempt: attemptsMade + 1, correlationId };
}
