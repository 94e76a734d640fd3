import { Injectable, Logger } from '@nestjs/common';
import { Subject } from 'rxjs';
import { messageOf } from '../../common/index.js';
import {
  ApplicationLifetime,
  ShutdownError,
  Timeline,
} from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { tickOf } from '../schedules/ticks.js';
import { overdueMs, type TaskJob } from '../storage/envelope.js';
import { StoredSteps } from '../steps/stored-steps.service.js';
import { Jobs } from '../storage/jobs.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskRegistry } from '../task-registry.service.js';
import { OutcomeReporter } from './outcome-reporter.service.js';
import { AttemptRunner, type AttemptEnd } from './attempt-runner.service.js';
import { untilExpiry } from './expiry.js';
import { FailurePublisher } from './failure-publisher.service.js';
import { JobAttemptStore } from './job-attempt-store.js';
import { JobGate } from './job-gate.service.js';
import type { JobLock } from './job-lock.js';
import { LockKeeper } from './lock-keeper.service.js';
import { logFieldsOf, RetryPolicy } from './retry-policy.service.js';
import { RunningAttempts } from './running-attempts.service.js';
import { PutBack } from './task-worker.js';

/** How long an aborted attempt can take to end. */
const ABORTED_RUN_ENDS_MS = 1000;

/** How one attempt ended, for metrics. */
export interface AttemptReport {
  taskId?: string;
  /** `unknown` for a task that this release does not have. */
  name: string;
  queue: string;
  outcome:
    | 'succeeded'
    | 'retried'
    | 'failed'
    | 'cancelled'
    | 'interrupted'
    | 'snoozed'
    | 'postponed';
  /** From when the task was due until it began. Only a task's first run has this. */
  waitMs?: number;
  runMs: number;
  /** The time that a `snoozed` attempt asked to run again. */
  snoozedUntil?: Date;
}

/** Takes one BullMQ job to its next state: run it, put it back, retry it or end it. */
@Injectable()
export class JobProcessor {
  readonly reports = new Subject<AttemptReport>();
  private readonly logger = new Logger('BackgroundTask');

  constructor(
    private readonly gate: JobGate,
    private readonly runner: AttemptRunner,
    private readonly retries: RetryPolicy,
    private readonly failures: FailurePublisher,
    private readonly reporter: OutcomeReporter,
    private readonly running: RunningAttempts,
    private readonly locks: LockKeeper,
    private readonly steps: StoredSteps,
    private readonly jobs: Jobs,
    private readonly registry: TaskRegistry,
    private readonly queues: TaskQueues,
    private readonly settings: TaskSettings,
    private readonly lifetime: ApplicationLifetime,
  ) {}

  /** `claimedAt` is when the worker sent its claim, by `performance.now()`. */
  async process(job: TaskJob, claimedAt: number): Promise<string> {
    const lock = this.locks.lockOf(job, claimedAt);
    // A lock's age counts from when the claim was sent. If the claim waited through an outage, the lock may
    // be nearly over, so it is renewed before the task starts.
    if (this.locks.isOld(lock)) {
      await this.locks.renew([lock]);
      if (lock.confirmedAt === claimedAt) throw lock.lost ?? new PutBack();
    }
    // After an outage this worker may claim a job that it is still running. That run is aborted, and must end first.
    if (this.running.lockOf(String(job.id))?.lose())
      throw new PutBack(ABORTED_RUN_ENDS_MS);
    this.running.add(lock);
    const waitMs =
      job.attemptsStarted === 1 ? Math.max(0, overdueMs(job)) : undefined;
    const startedAt = performance.now();
    const report = (
      outcome: AttemptReport['outcome'],
      until?: number,
    ): void => {
      const name = this.registry.named(job.name)?.name ?? 'unknown';
      const runMs = performance.now() - startedAt;
      this.reports.next({
        taskId: job.id,
        name,
        queue: job.queueName,
        outcome,
        waitMs,
        runMs,
        snoozedUntil: until ? new Date(until) : undefined,
      });
    };

    let timeline: Timeline | undefined;
    try {
      this.lifetime.stopping.throwIfCancelled();
      const verdict = await this.gate.admit(job);
      if (typeof verdict === 'number') throw new PutBack(verdict);
      if ('result' in verdict) return verdict.result;
      if ('error' in verdict) return failAgain(job, verdict.error);
      timeline = new Timeline();
      const { result, snoozeUntil } = await this.run(verdict, lock, timeline);
      report(snoozeUntil ? 'snoozed' : 'succeeded', snoozeUntil);
      if (!snoozeUntil) return result;
      const woken = await this.reporter.wasWoken(job);
      throw new PutBack(
        woken ? 0 : untilExpiry(job, verdict, snoozeUntil - Date.now()),
      );
    } catch (error) {
      if (error instanceof PutBack) throw error;
      if (lock.lost ?? this.isShutdown(error)) {
        report('interrupted');
        const message = `${job.name} is queued again: ${messageOf(error)}`;
        this.logger.warn(message, logFieldsOf(job));
        throw lock.lost ?? new PutBack();
      }
      const [outcome, thrown] = await this.retries.plan(job, error, timeline);
      const mayStore =
        outcome !== 'failed' ||
        (await this.failures.prepare(job, thrown.message));
      report(mayStore ? outcome : 'interrupted');
      throw mayStore ? thrown : new PutBack();
    } finally {
      this.running.remove(lock);
    }
  }

  private run(
    task: TaskDefinition,
    lock: JobLock,
    timeline: Timeline,
  ): Promise<AttemptEnd> {
    const { job, cancellation } = lock;
    const store = new JobAttemptStore(
      lock,
      this.jobs,
      this.queues.get(job.queueName),
      this.settings.maxChunks,
      () => this.steps.storeOf(job),
    );
    const { id = '', attemptsMade, data } = job;
    return this.runner.run({
      task,
      id,
      number: attemptsMade + 1,
      data,
      scheduledFor: tickOf(job)?.at,
      store,
      cancellation,
      lease: lock,
      timeline,
    });
  }

  private isShutdown(error: unknown): boolean {
    return error instanceof ShutdownError && this.lifetime.stopping.cancelled;
  }
}

/**
 * Stores a task's earlier failure again. The rejected promise is returned past the `catch` in `process`, so
 * the failure is not retried, logged or published a second time.
 */
function failAgain(job: TaskJob, storedError: string): Promise<never> {
  job.opts.attempts = 0;
  return Promise.reject(new Error(storedError));
}
