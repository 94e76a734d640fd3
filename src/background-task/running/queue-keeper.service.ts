import { Injectable, Logger } from '@nestjs/common';
import { MAX_TIMER_MS } from '../../common/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Loop } from '../loop.js';
import { DeclaredSchedules } from '../schedules/declared-schedules.service.js';
import { Holds } from '../storage/holds.repository.js';
import { answered } from '../storage/outage.js';
import { QueueBackend } from '../storage/queue-backend.js';
import { TaskQueues } from '../storage/task-queues.service.js';

const CHECK_MS = 2000;
/** A field of each queue that shows that it has been set up. */
const SET_UP = 'setUp';

/** Gives the queues the limits and schedules of this release, and again if their server forgets them. */
@Injectable()
export class QueueKeeper {
  private readonly logger = new Logger('BackgroundTask');
  private isSetUp = false;
  private hasLookedAround = false;

  constructor(
    private readonly queues: TaskQueues,
    private readonly schedules: DeclaredSchedules,
    private readonly backend: QueueBackend,
    private readonly holds: Holds,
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
    }
    await this.schedules.synchronize();
    for (const queue of this.queues.all)
      await queue.getBackend().setQueueMeta({ [SET_UP]: 1 });
    this.isSetUp = true;
  }

  private async pass(): Promise<number> {
    if (!this.hasLookedAround) await this.warnOfStrandedTasks();
    this.hasLookedAround = true;
    // The application's own database does not forget.
    if (this.backend.transactional) return MAX_TIMER_MS;
    const [queue] = this.queues.all;
    if (
      this.isSetUp &&
      !(await answered(queue.getBackend().getQueueMetaField(SET_UP)))
    ) {
      this.logger.error(
        'Redis has lost its data, with the tasks in it. Setting up the schedules and limits again',
      );
      await this.setUp();
    }
    return CHECK_MS;
  }

  /** They are not run here, since their queue's limits went with it, and a newer release may have it. */
  private async warnOfStrandedTasks(): Promise<void> {
    const { jobs } = this.backend;
    for (const name of await jobs.queues()) {
      if (this.queues.names.includes(name)) continue;
      const count =
        (await this.holds.count(name)) + (await jobs.countUnfinished(name));
      if (count === 0) continue;
      this.logger.warn(
        `The queue "${name}" has ${count} unfinished tasks, but this release does not register it. ` +
          `Unless it is another's, import BackgroundTaskModule.registerQueue({ name: '${name}' }) until they have run`,
      );
    }
  }
}
