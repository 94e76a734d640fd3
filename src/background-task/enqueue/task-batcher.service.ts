import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { sizeOfJob, toQueuePages } from '../storage/pages.js';
import type { NewJob } from '../storage/envelope.js';
import { Jobs } from '../storage/jobs.js';
import { inTime } from '../storage/outage.js';
import { TaskQueues } from '../storage/task-queues.service.js';

const MAX_WRITES_AT_ONCE = 2;
const MAX_GATHERED = 32;
const MAX_GATHER_MS = 20;

/**
 * Stores single tasks. A task goes out at once while the server is idle. While it is busy, tasks are
 * gathered to share a round trip and a commit, which spares both sides most of their work.
 */
@Injectable()
export class TaskBatcher {
  private gathered = new Map<NewJob, (outcome: Promise<void>) => void>();
  private timer?: NodeJS.Timeout;
  private writing = 0;

  constructor(
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
  ) {}

  /** Resolves once the job is stored. */
  add(job: NewJob): Promise<void> {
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
    for (const [queue, page] of toQueuePages([...gathered.keys()], sizeOfJob)) {
      this.writing++;
      const outcome = detached(() => this.send(queue, page)).finally(() => {
        if (--this.writing < MAX_WRITES_AT_ONCE) this.flush();
      });
      for (const job of page) gathered.get(job)?.(outcome);
    }
  }

  private async send(queue: string, jobs: NewJob[]): Promise<void> {
    const adding = this.jobs.add(queue, jobs);
    try {
      await inTime(adding);
    } catch (error) {
      // The callers are refused, but a server that was only slow may still store their jobs. So the jobs are
      // removed now, which Redis reads right behind the add, and once more if the add succeeds after all.
      const withdraw = (): unknown =>
        Promise.allSettled(
          jobs.map(({ opts }) => this.queues.get(queue).remove(opts.jobId)),
        );
      withdraw();
      adding.then(withdraw, () => {});
      throw error;
    }
  }
}
