import { Injectable, Logger } from '@nestjs/common';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Loop } from '../loop.js';
import { HoldSearch } from '../storage/holds/hold-search.repository.js';
import { Jobs } from '../storage/jobs.js';
import { answered } from '../storage/outage.js';
import { QueueBackend } from '../storage/queue-backend.js';
import { SET_UP, TaskQueues } from '../storage/task-queues.service.js';
import { Rescuer } from './rescuer.service.js';

const CHECK_MS = 2000;

/** Stores the queues' limits on their server at start-up, and again if Redis has lost its data. */
@Injectable()
export class QueueKeeper {
  private readonly logger = new Logger('BackgroundTask');
  private isSetUp = false;
  private hasWarned = false;

  constructor(
    private readonly queues: TaskQueues,
    private readonly backend: QueueBackend,
    private readonly jobs: Jobs,
    private readonly holds: HoldSearch,
    private readonly rescuer: Rescuer,
    settings: TaskSettings,
    lifetime: ApplicationLifetime,
  ) {
    if (settings.runTasks)
      new Loop('check the queues', () => this.pass(), lifetime);
  }

  async setUp(): Promise<void> {
    for (const { name, concurrency } of this.queues.options) {
      const queue = this.queues.get(name);
      if (concurrency) await queue.setGlobalConcurrency(concurrency);
      else await queue.removeGlobalConcurrency();
      await queue.getBackend().setQueueMeta({ [SET_UP]: 1 });
    }
    this.isSetUp = true;
  }

  private async pass(): Promise<number> {
    if (!this.hasWarned) await this.warnOfUnregisteredQueues();
    this.hasWarned = true;
    // A queue in the application's database cannot lose its data alone.
    if (this.backend.transactional) return Infinity;
    const [queue] = this.queues.all;
    if (
      this.isSetUp &&
      !(await answered(queue.getBackend().getQueueMetaField(SET_UP)))
    ) {
      this.logger.error(
        "Redis has lost its data, with the tasks in it. Restoring the queues' limits and the tasks that have holds",
      );
      await this.setUp();
      this.rescuer.wake();
    }
    return CHECK_MS;
  }

  /** This worker does not run such tasks, since it does not know their queue's limits, and other workers may have the queue. */
  private async warnOfUnregisteredQueues(): Promise<void> {
    for (const name of await this.jobs.queues()) {
      if (this.queues.names.includes(name)) continue;
      const count =
        (await this.holds.count(name)) +
        (await this.jobs.countUnfinished(name));
      if (count === 0) continue;
      this.logger.warn(
        `The queue "${name}" has ${count} unfinished tasks, but this release does not register it. ` +
          `Unless other workers serve it, import BackgroundTaskModule.registerQueue({ name: '${name}' }) until they have run, or cancel them`,
      );
    }
  }
}
