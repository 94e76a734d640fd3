import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { addBatch, toBatches } from './bulk.js';
import type { NewJob } from './envelope.js';
import { answered } from './queue-backend.js';
import { TaskQueues } from './task-queues.service.js';

/** Sends the tasks enqueued in one turn of the event loop together, which spares most commits. */
@Injectable()
export class TaskBatcher {
  private gathered = new Map<NewJob, (outcome: Promise<void>) => void>();

  constructor(private readonly queues: TaskQueues) {}

  /** Resolves once the job is stored. */
  add(job: NewJob): Promise<void> {
    if (this.gathered.size === 0)
      detached(() => setImmediate(() => this.flush()));
    return new Promise((resolve) => this.gathered.set(job, resolve));
  }

  private flush(): void {
    const { gathered } = this;
    this.gathered = new Map();
    for (const batch of toBatches([...gathered.keys()])) {
      const outcome = this.send(batch);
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
