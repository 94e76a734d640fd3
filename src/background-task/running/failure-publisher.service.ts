import { Injectable, Logger } from '@nestjs/common';
import { setTimeout as delay } from 'node:timers/promises';
import { ApplicationLifetime } from '../../scope/index.js';
import { newJob } from '../enqueue/task-drafts.service.js';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import { SETTLED } from '../storage/envelope.js';
import { toHold, type Hold } from '../storage/holds/hold.js';
import { idOf } from '../storage/ids.js';
import type { JobRecord } from '../storage/jobs.js';
import { fromStoredError } from '../storage/stored-error.js';
import { callerOf } from '../storage/stored-task.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskFailed } from '../task-failed.event.js';
import { TaskRegistry } from '../task-registry.service.js';
import { QueueUnavailableError } from '../task.errors.js';
import { HoldWriter } from '../waiting/hold-writer.service.js';

/**
 * A subscriber of `TaskFailed` may enqueue a task that fails too. That second failure is published, but a
 * third in the same chain is not, so that failures cannot feed on each other for ever.
 */
const MAX_FAILURES_IN_A_ROW = 2;
const RETRY_MS = 1000;

/**
 * Publishes `TaskFailed`. The subscribers' tasks are stored before the failure is, as continuations
 * that run only if the task does end as failed. So a crash between the two steps neither loses an event
 * nor publishes a false one.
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

  /** Stores the subscribers' tasks, and waits through an outage to do so. Resolves with `false` if the process has to end first. */
  async prepare(job: JobRecord, storedError: string): Promise<boolean> {
    const task = this.registry.named(job.name);
    const failures = (job.data.failures ?? 0) + 1;
    if (failures > MAX_FAILURES_IN_A_ROW) return true;
    if (task && this.subscribers.includes(task)) return true;

    const holds = this.subscribers.map((subscriber) =>
      this.holdOf(subscriber, job, storedError, failures),
    );
    for (;;) {
      try {
        await this.holds.addOrReplace(holds);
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
    {
      id = '',
      name,
      queueName: queue,
      attemptsMade,
      timestamp,
      data,
    }: JobRecord,
    storedError: string,
    failures: number,
  ): Hold {
    const event: TaskFailed = {
      id,
      name: this.registry.named(name)?.name ?? name,
      attempts: attemptsMade + 1,
      error: fromStoredError(storedError),
      // The payload stays in its stored form, so that no check or size limit can refuse the event.
      payload: JSON.parse(data.payload ?? 'null'),
    };
    const stored = { ...SETTLED, payload: JSON.stringify(event) };
    const job = newJob(subscriber, stored, {}, callerOf({ id, data }));
    // An idempotency key gives a later task the same id, so the time of creation tells the two apart.
    job.opts.jobId = idOf(id, timestamp, data.round, subscriber.name);
    job.data.failures = failures;
    job.data.trace = data.trace;
    job.data.tags = this.keys.tagsIfAny(subscriber, {
      id: job.opts.jobId,
      data: job.data,
    });
    return toHold(job, {
      ...this.keys.limitIfAny(subscriber, {
        id: job.opts.jobId,
        data: job.data,
      }),
      after: { id, queue, ifFailed: true },
      follows: id,
    });
  }
}
