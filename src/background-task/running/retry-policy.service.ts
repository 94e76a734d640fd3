import { Injectable, Logger } from '@nestjs/common';
import { backoffDelay, hintsOf, MAX_TIMER_MS } from '../../common/index.js';
import type { Timeline } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { tickAfter, tickOf } from '../schedules/ticks.js';
import { recordOf, type TaskJob } from '../storage/envelope.js';
import { KEPT_ATTEMPTS, toStoredAttempt } from '../storage/stored-attempt.js';
import { toStoredError } from '../storage/stored-error.js';
import { callerOf } from '../storage/stored-task.js';
import { TaskRegistry } from '../task-registry.service.js';
import { TaskCancelledError } from '../task.errors.js';
import { untilExpiry } from './expiry.js';
import { PutBack } from './task-worker.js';

/** While a task's calls cannot be sent, it tries again after a tenth of the time that it has waited so far, within these bounds. */
const UNSENT_REST_MS = { min: 100, max: 30_000 };

/** The outcome of a failed attempt, and what to throw to the worker to bring it about. */
type Plan = [outcome: 'retried' | 'failed' | 'cancelled' | 'postponed', Error];

/** Decides what a failure leads to, by the options of the deployed class, and not by any that were stored with the job. */
@Injectable()
export class RetryPolicy {
  private readonly logger = new Logger('BackgroundTask');

  constructor(
    private readonly registry: TaskRegistry,
    private readonly settings: TaskSettings,
  ) {}

  /** `timeline` is that of the attempt, if the task got as far as running. */
  async plan(job: TaskJob, error: unknown, timeline?: Timeline): Promise<Plan> {
    const task = this.registry.named(job.name);
    const { attempts, backoff } = task ?? this.settings;
    const { retryable = true, retryAfterMs, unsent } = hintsOf(error);
    const stored = toStoredError(error);
    const attempt = job.attemptsMade + 1;
    const asked = Math.min(Number(retryAfterMs) || 0, MAX_TIMER_MS);
    const fields = { ...logFieldsOf(job), err: error };

    const restMs =
      retryable && unsent && (await this.restWhileUnsent(job, asked, fields));
    if (restMs && !isOvertaken(job, restMs))
      return [
        'postponed',
        new PutBack(untilExpiry(job, task, restMs), stored.message),
      ];

    const delay = Math.ceil(
      untilExpiry(job, task, Math.max(backoffDelay(backoff, attempt), asked)),
    );
    const again = retryable && attempt < attempts && !isOvertaken(job, delay);
    job.opts.attempts = again ? attempts : 0;
    job.opts.backoff = { type: 'fixed', delay };
    job.opts.stackTraceLimit = KEPT_ATTEMPTS;
    stored.stack = toStoredAttempt(attempt, job.processedOn, stored, timeline);
    if (error instanceof TaskCancelledError) {
      this.logger.log(`${job.name} was cancelled`, logFieldsOf(job));
      return ['cancelled', stored];
    }
    if (again)
      this.logger.warn(
        `${job.name} failed and runs again in ${delay} ms`,
        fields,
      );
    else this.logger.error(`${job.name} failed for good`, fields);
    return [again ? 'retried' : 'failed', stored];
  }

  /** How long to postpone an attempt whose call could not be sent. Nothing, once it has been postponed for `maxUnsentMs`. */
  private async restWhileUnsent(
    job: TaskJob,
    askedMs: number,
    fields: object,
  ): Promise<number | undefined> {
    const record = recordOf(job);
    let { unsent } = record;
    if (
      unsent?.attempt !== job.attemptsMade ||
      unsent.round !== job.data.round
    ) {
      unsent = {
        attempt: job.attemptsMade,
        round: job.data.round,
        since: Date.now(),
      };
      this.logger.warn(`${job.name} waits until its call can be sent`, fields);
      await job.updateProgress({ ...record, unsent }).catch(() => {});
    }
    const waitedMs = Date.now() - unsent.since;
    if (waitedMs >= this.settings.maxUnsentMs) return undefined;
    const { min, max } = UNSENT_REST_MS;
    const usual = Math.min(Math.max(waitedMs / 10, min), max);
    // The random part keeps the postponed tasks from all coming back together.
    return askedMs + usual * (1 + Math.random());
  }
}

/** Whether the job is a schedule's tick, and the next tick is due within the delay. That tick then takes the place of a retry. */
function isOvertaken(job: TaskJob, delayMs: number): boolean {
  const tick = tickOf(job);
  const now = Date.now();
  return (
    tick !== undefined &&
    tickAfter(tick, job.processedOn ?? now) <= now + delayMs
  );
}

export function logFieldsOf({
  id = '',
  name,
  data,
  attemptsMade,
}: TaskJob): object {
  const { correlationId } = callerOf({ id, data });
  return { taskId: id, task: name, attempt: attemptsMade + 1, correlationId };
}
