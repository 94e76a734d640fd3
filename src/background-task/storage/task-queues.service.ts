import { getQueueToken } from '@nestjs/bullmq';
import { Injectable, type OnModuleInit } from '@nestjs/common';
import { DiscoveryService, ModuleRef } from '@nestjs/core';
import { Queue } from 'bullmq';
import { setTimeout as delay } from 'node:timers/promises';
import { StartupError } from '../../common/index.js';
import { ApplicationLifetime, detached } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import type { JobQueue } from './envelope.js';
import { answered, rethrowAsUnavailable } from './outage.js';
import { QueueBackend } from './queue-backend.js';

export const DEFAULT_QUEUE = 'tasks';

export interface QueueOptions {
  name: string;
  /**
   * Tasks at once in the whole fleet. 1 runs them in order, except that a task whose attempt failed
   * or whose worker died lets later ones pass. By default each process runs up to `TASK_CONCURRENCY`.
   */
  concurrency?: number;
  /** The most tasks started in the whole fleet per period. */
  rateLimit?: { max: number; perMs: number };
}

/** What `registerQueue` provides, for `TaskQueues` to find. */
export class QueueRegistration {
  constructor(readonly options: QueueOptions) {
    const { name, concurrency = 1, rateLimit = { max: 1, perMs: 1 } } = options;
    const counts = [concurrency, rateLimit.max, rateLimit.perMs];
    if (
      !/^[\w.-]{1,50}$/.test(name) ||
      !counts.every((n) => Number.isInteger(n) && n > 0)
    ) {
      throw new StartupError(
        `The queue "${name}" needs a name of up to 50 letters, digits, "." "_" or "-", and whole numbers above 0 as limits.`,
      );
    }
  }
}

/** A field of a queue's metadata, which a worker sets. It tells this module's queues from an application's other BullMQ queues. */
export const SET_UP = 'setUp';

/**
 * BullMQ's stall check reads these options. `JobGate` enforces `maxStalls`, so BullMQ's own limit is set too
 * high to be reached.
 */
export const STALL_CHECK = { stalledInterval: 1, maxStalledCount: 2 ** 31 - 1 };

/** The queues that this process has registered, and the others of the same application on the server. */
@Injectable()
export class TaskQueues implements OnModuleInit {
  /** The options and the names of the queues that this process has registered. */
  readonly options: QueueOptions[];
  readonly names: string[];
  /** The registered queues that this process takes tasks from. */
  readonly served: string[];
  private readonly found = new Map<string, JobQueue>();
  private unregisteredNames?: Promise<string[]>;

  constructor(
    discovery: DiscoveryService,
    private readonly moduleRef: ModuleRef,
    private readonly backend: QueueBackend,
    private readonly lifetime: ApplicationLifetime,
    { queues, runTasks }: TaskSettings,
  ) {
    this.options = discovery
      .getProviders()
      .flatMap(({ instance }) =>
        instance instanceof QueueRegistration ? instance.options : [],
      );
    this.names = this.options.map(({ name }) => name);
    const twin = this.names.find(
      (name, index) => this.names.indexOf(name) < index,
    );
    if (twin) {
      throw new StartupError(
        `The queue "${twin}" is registered twice. Once serves every module.`,
      );
    }
    const unknown = queues?.find((name) => !this.names.includes(name));
    if (unknown !== undefined || queues?.length === 0) {
      throw new StartupError(
        `BackgroundTaskModule: queues (TASK_QUEUES) names ${unknown === undefined ? 'no queue' : `"${unknown}", which is not registered`}. The queues are ${this.names.join(', ')}.`,
      );
    }
    this.served = this.names.filter(
      (name) => runTasks && (queues?.includes(name) ?? true),
    );
  }

  /** The registered queues. */
  get all(): JobQueue[] {
    return this.names.map((name) => this.get(name));
  }

  /** BullMQ's object for a queue, whether or not the queue is registered. */
  get(name: string): JobQueue {
    const queue =
      this.found.get(name) ??
      (this.names.includes(name)
        ? this.moduleRef.get<JobQueue>(getQueueToken(name), { strict: false })
        : this.openUnregistered(name));
    this.found.set(name, queue);
    return queue;
  }

  /**
   * The application's queues that this process has not registered: a deploy has dropped them, or only
   * other processes have them. The server is asked once, since a queue is dropped only by a restart.
   */
  unregistered(): Promise<string[]> {
    return (this.unregisteredNames ??= detached(() =>
      this.findUnregistered(),
    ).catch((error: unknown) => {
      this.unregisteredNames = undefined;
      return rethrowAsUnavailable(error);
    }));
  }

  /**
   * Only a queue's own workers put back the jobs of a worker that died. In a queue that no worker has any
   * more, such a job would count as running for good. So for a queue that is not registered, this does what
   * the workers' stall check does. It takes two checks to move a job.
   */
  async requeueAbandonedJobs(name: string): Promise<void> {
    if (this.names.includes(name)) return;
    const backend = this.get(name).getBackend();
    for (const _check of [1, 2]) {
      await answered(backend.moveStalledJobsToWait());
      await delay(2 * STALL_CHECK.stalledInterval);
    }
  }

  onModuleInit(): void {
    for (const queue of this.all) ignoreErrorEvents(queue);
  }

  private async findUnregistered(): Promise<string[]> {
    const names: string[] = [];
    for (const name of await this.backend.jobs.queues()) {
      if (this.names.includes(name)) continue;
      if (await this.get(name).getBackend().getQueueMetaField(SET_UP))
        names.push(name);
    }
    return names;
  }

  private openUnregistered(name: string): JobQueue {
    const { connection, prefix } = this.backend;
    const options = {
      connection,
      prefix,
      skipMetasUpdate: true,
      ...STALL_CHECK,
    };
    const queue: JobQueue = new Queue(name, options);
    this.lifetime.onShutdown('close', () => queue.close());
    return ignoreErrorEvents(queue);
  }
}

/** Each operation reports its own failure. Without a listener, BullMQ would also print every reconnection. */
function ignoreErrorEvents(queue: JobQueue): JobQueue {
  return queue.on('error', () => {});
}
