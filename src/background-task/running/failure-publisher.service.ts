import { Injectable, Logger } from '@nestjs/common';
import { setTimeout as delay } from 'node:timers/promises';
import { ApplicationLifetime } from '../../scope/index.js';
import { newJob } from '../enqueue/task-drafts.service.js';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import { SETTLED, type TaskJob } from '../storage/envelope.js';
import { toHold, type Hold } from '../storage/hold.js';
import { idOf } from '../storage/ids.js';
import { fromStoredError } from '../storage/stored-error.js';
import { callerOf } from '../storage/stored-task.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskFailed } from '../task-failed.event.js';
import { TaskRegistry } from '../task-registry.service.js';
import { QueueUnavailableError } from '../task.errors.js';
import { HoldWriter } from '../waiting/hold-writer.service.js';

/** A task that a subscriber has enqueued may fail in turn. That is told, but no more after it. */
const MAX_FAILURES_IN_A_ROW = 2;
const RETRY_MS = 1000;

/**
 * Publishes `TaskFailed`. The subscribers' tasks are stored before the failure is, as continuations
 * that run only if it comes about. So a crash between the two neither loses nor invents an event.
 */
@Injectable()
export class FailurePublisher {
  private readonly logger = new Logger('BackgroundTask');
  private readonly subscribers: TaskDefinition[];

  constructor(
    private readonly registry: TaskRegistry,
    private readonly keys: TaskKeys,
    private readonly holds: HoldWriter,
    private readonly lifetime: ApplicationLifetime,
  ) {
    this.subscribers = registry.subscribersOf(new TaskFailed());
  }

  /** Waits an outage out. Resolves with `false` if the process has to end before that is over. */
  async prepare(job: TaskJob, storedError: string): Promise<boolean> {
    const task = this.registry.named(job.name);
    const failures = (job.data.failures ?? 0) + 1;
    if (failures > MAX_FAILURES_IN_A_ROW) return true;
    if (task && this.subscribers.includes(task)) return true;

    const holds = this.subscribers.map((subscriber) =>
      this.holdOf(subscriber, job, storedError, failures),
    );
    for (;;) {
      try {
        await this.holds.replace(holds);
        return true;
      } catch (error) {
        if (!(error instanceof QueueUnavailableError))
          this.logger.error('Cannot publish TaskFailed yet', error);
        if (this.lifetime.graceOver.cancelled) return false;
        await delay(RETRY_MS);
      }
    }
  }

  private holdOf(
    subscriber: TaskDefinition,
    { id = '', name, queueName: queue, attemptsMade, data }: TaskJob,
    storedError: string,
    failures: number,
  ): Hold {
    const event: TaskFailed = {
      id,
      name: this.registry.named(name)?.name ?? name,
      attempts: attemptsMade + 1,
      error: fromStoredError(storedError),
      // Still in its stored form, which no check or limit can then refuse.
      payload: JSON.parse(data.payload ?? 'null'),
    };
    const stored = { ...SETTLED, payload: JSON.stringify(event) };
    const job = newJob(subscriber, stored, {}, callerOf({ id, data }));
    job.opts.jobId = idOf(id, data.round, subscriber.name);
    job.data.failures = failures;
    job.data.trace = data.trace;
    return toHold(job, {
      ...this.keys.limitIfAny(subscriber, {
        id: job.opts.jobId,
        data: job.data,
      }),
      after: { id, queue, ifFailed: true },
    });
  }
}
