import { getQueueToken } from '@nestjs/bullmq';
import { Injectable, type OnModuleInit } from '@nestjs/common';
import { DiscoveryService, ModuleRef } from '@nestjs/core';
import { StartupError } from '../../common/index.js';
import type { JobQueue } from './envelope.js';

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

/** The registered queues. */
@Injectable()
export class TaskQueues implements OnModuleInit {
  readonly options: QueueOptions[];
  readonly names: string[];
  private readonly found = new Map<string, JobQueue>();

  constructor(
    discovery: DiscoveryService,
    private readonly moduleRef: ModuleRef,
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
  }

  get all(): JobQueue[] {
    return this.names.map((name) => this.get(name));
  }

  /** The BullMQ queue that @nestjs/bullmq made. */
  get(name: string): JobQueue {
    const queue =
      this.found.get(name) ??
      this.moduleRef.get<JobQueue>(getQueueToken(name), { strict: false });
    this.found.set(name, queue);
    return queue;
  }

  onModuleInit(): void {
    // Each operation reports its own failure. Unheard, BullMQ prints every reconnection too.
    for (const queue of this.all) queue.on('error', () => {});
  }
}
