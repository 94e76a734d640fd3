import { Injectable } from '@nestjs/common';
import type { Observable } from 'rxjs';
import { FireAndForget } from './in-process/fire-and-forget.service.js';
import { HostedServices } from './in-process/hosted-services.service.js';
import { BackgroundTaskConsumer } from './running/background-task.consumer.js';
import type { AttemptReport } from './running/job-processor.service.js';
import { overdueMs, type JobQueue } from './storage/envelope.js';
import { HoldSearch } from './storage/holds/hold-search.repository.js';
import { answered } from './storage/outage.js';
import { QueueBackend } from './storage/queue-backend.js';
import { TaskQueues } from './storage/task-queues.service.js';
import { Workers } from './storage/workers.repository.js';

export interface QueueDepth {
  queue: string;
  /** Due, and waiting for a worker. */
  waiting: number;
  /** Not due yet, snoozed, waiting for a retry, or held. */
  delayed: number;
  /** The part of `delayed` that waits outside the queue: for a key, for a predecessor, or for edits to stop. */
  held: number;
  running: number;
  /** How long the task that is next in line has been due. */
  oldestWaitingMs: number;
}

/** What health checks, metrics and dashboards need to know about background work. */
@Injectable()
export class TaskMonitor {
  constructor(
    private readonly backend: QueueBackend,
    private readonly holds: HoldSearch,
    private readonly workers: Workers,
    private readonly taskQueues: TaskQueues,
    private readonly consumer: BackgroundTaskConsumer,
    private readonly inProcess: FireAndForget,
    private readonly hosted: HostedServices,
  ) {}

  /** The BullMQ queues. Add tasks through `BackgroundTaskQueue`, never through these. */
  get queues(): JobQueue[] {
    return this.taskQueues.all;
  }

  get consumerStatus(): BackgroundTaskConsumer['status'] {
    return this.consumer.status;
  }

  /** The queues whose worker in this process cannot take work. */
  get stuckQueues(): string[] {
    return this.consumer.stuckQueues;
  }

  get attempts(): Observable<AttemptReport> {
    return this.consumer.attempts;
  }

  get fireAndForgetCounts(): Readonly<FireAndForget['counts']> {
    return this.inProcess.counts;
  }

  get servicesWarmingUp(): string[] {
    return this.hosted.warmingUp;
  }

  /** Throws when the queue's server is down. Resolves with what is wrong with its set-up, if anything. */
  checkServer(): Promise<string | undefined> {
    return answered(this.backend.check());
  }

  depths(): Promise<QueueDepth[]> {
    return answered(Promise.all(this.queues.map((each) => this.depthOf(each))));
  }

  /** How many live workers in the fleet take tasks from each queue. A queue without any is left out. */
  liveWorkers(): Promise<Map<string, number>> {
    return answered(this.workers.liveByQueue());
  }

  /** @internal */
  async depthOf(queue: JobQueue): Promise<QueueDepth> {
    const { name } = queue;
    const { jobs } = this.backend;
    const held = await this.holds.count(name);
    const next = await queue.getJobs(['waiting', 'prioritized'], 0, 0, true);
    return {
      queue: name,
      waiting: await jobs.count(name, 'waiting'),
      delayed: held + (await jobs.count(name, 'delayed')),
      held,
      running: await jobs.count(name, 'active'),
      oldestWaitingMs: Math.max(0, ...next.filter(Boolean).map(overdueMs)),
    };
  }
}
