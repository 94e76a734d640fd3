import { Injectable, Logger } from '@nestjs/common';
import { TaskSettings } from '../background-task.options.js';
import { FailurePublisher } from '../running/failure-publisher.service.js';
import {
  HoldReleases,
  type Released,
} from '../storage/holds/hold-releases.repository.js';
import { Jobs } from '../storage/jobs.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { Workers } from '../storage/workers.repository.js';
import { TaskRegistry } from '../task-registry.service.js';

/**
 * A task is stranded when no worker can run it, because a deploy has removed its queue or its class. Such
 * a task normally just waits. But if it has the turn in a concurrency key or a schedule, it holds up tasks
 * that could run. It is then failed after `maxStrandedMs`, which keeps it for a retry and frees the turn.
 */
@Injectable()
export class StrandedTasks {
  private readonly logger = new Logger('BackgroundTask');
  private readonly startedAt = performance.now();

  constructor(
    private readonly releases: HoldReleases,
    private readonly workers: Workers,
    private readonly jobs: Jobs,
    private readonly failures: FailurePublisher,
    private readonly queues: TaskQueues,
    private readonly registry: TaskRegistry,
    private readonly settings: TaskSettings,
  ) {}

  /** Fails the stranded tasks among these that hold others up, and tells whether there were any. */
  async failAmong(released: Released[]): Promise<boolean> {
    const { runTasks, maxStrandedMs } = this.settings;
    // This process may be the first to start after an outage of the whole fleet. So it fails no task until
    // the other workers have had `maxStrandedMs` to come back.
    if (!runTasks || performance.now() - this.startedAt < maxStrandedMs)
      return false;

    const isServed = new Map<string, boolean>();
    let failedAny = false;
    for (const hold of released) {
      const { queue, name, key, series } = hold;
      if (!key && !series) continue;
      if (this.queues.names.includes(queue) && this.registry.named(name))
        continue;
      const kind = `${queue} ${name}`;
      if (!isServed.has(kind))
        isServed.set(
          kind,
          await this.workers.hasServed(queue, name, maxStrandedMs),
        );
      if (isServed.get(kind)) continue;
      if (await this.releases.holdsUp(hold, this.registry.names))
        failedAny = (await this.fail(hold)) || failedAny;
    }
    return failedAny;
  }

  private async fail({ id, queue, name }: Released): Promise<boolean> {
    const message =
      `No worker has run "${name}" from the queue "${queue}" for ${this.settings.maxStrandedMs} ms, ` +
      'and this task held up others of its key or schedule';
    const error = `PermanentTaskError: ${message}`;
    await this.queues.requeueAbandonedJobs(queue);
    const [job] = await this.jobs.read(queue, [id]);
    if (!job || !(await this.failures.prepare(job, error))) return false;
    const moved = await this.jobs.amend(queue, [id], {
      flags: {},
      from: ['waiting', 'delayed'],
      to: { place: 'failed', error },
    });
    if (moved.length > 0) this.logger.error(message, { taskId: id });
    return moved.length > 0;
  }
}
