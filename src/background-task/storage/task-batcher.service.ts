import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { addBatch, toBatches } from './bulk.js';
import type { NewJob } from './envelope.js';
import { answered, QueueBackend } from './queue-backend.js';
import { TaskQueues } from './task-queues.service.js';

const MAX_WRITES_AT_ONCE = 2;
const MAX_GATHERED = 32;
const MAX_GATHER_MS = 20;

/**
 * Stores single tasks. A task goes out at once while the server is idle. While it is busy, tasks are
 * gathered to share a commit, which spares PostgreSQL most of its work. Redis gains nothing by that.
 */
@Injectable()
export class TaskBatcher {
  private gathered = new Map<NewJob, (outcome: Promise<void>) => void>();
  private timer?: NodeJS.Timeout;
  private writing = 0;

  constructor(
    private readonly queues: TaskQueues,
    private readonly backend: QueueBackend,
  ) {}

  /** Resolves once the job is stored. */
  add(job: NewJob): Promise<void> {
    if (!this.backend.transactionConnection) return this.send([job]);
    return new Promise((resolve) => {
      this.gathered.set(job, resolve);
      if (
        this.writing < MAX_WRITES_AT_ONCE ||
        this.gathered.size >= MAX_GATHERED
      )
        this.flush();
      else this.timer ??= setTimeout(() => this.flush(), MAX_GATHER_MS);
    });
  }

  private flush(): void {
    const { gathered } = this;
    this.gathered = new Map();
    clearTimeout(this.timer);
    this.timer = undefined;
    for (const batch of toBatches([...gathered.keys()])) {
      this.writing++;
      const outcome = detached(() => this.send(batch)).finally(() => {
        if (--this.writing < MAX_WRITES_AT_ONCE) this.flush();
      });
      for (const job of batch) gathered.get(job)?.(outcome);
    }
  }

  private async send(jobs: NewJob[]): Promise<void> {
    const queue = this.queues.get(jobs[0].queue);
    const adding = addBatch(queue, jobs);
    try {
      await answered(adding);
    } catch (error) {
      // A server that was only slow may still store what its callers were refused, so take it back:
      // now, which Redis reads right behind the add, and again if the add succeeds after all.
      const withdraw = (): unknown =>
        Promise.allSettled(jobs.map(({ opts }) => queue.remove(opts.jobId)));
      withdraw();
      adding.then(withdraw, () => {});
      throw error;
    }
  }
}
