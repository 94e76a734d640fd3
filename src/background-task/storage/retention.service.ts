import { Injectable } from '@nestjs/common';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { WakeUps } from '../control/wake-ups.service.js';
import { Loop } from '../loop.js';
import { Rescuer } from '../waiting/rescuer.service.js';
import { idsOf } from './bulk.js';
import type { JobQueue } from './envelope.js';
import { Holds } from './holds.repository.js';
import { Jobs } from './jobs.js';
import { TaskQueues } from './task-queues.service.js';

const SWEEP_MS = 30_000;
const PAGE_SIZE = 1000;
/** However many tasks finish, each stays this long, for its watchers and continuations. */
const MIN_KEEP_MS = 60_000;
/** A task that no worker knows asks for its wake-up anew every hour. */
const KEEP_WAKE_UPS_MS = 2 * 3_600_000;

/**
 * Removes finished tasks by age and by count. BullMQ's own `removeOnComplete` is not used, since on
 * PostgreSQL it sorts all the kept jobs each time one finishes.
 */
@Injectable()
export class Retention {
  private readonly loop?: Loop;

  constructor(
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly rescuer: Rescuer,
    private readonly wakeUps: WakeUps,
    private readonly settings: TaskSettings,
    private readonly lifetime: ApplicationLifetime,
  ) {
    if (!settings.runTasks) return;
    this.loop = new Loop(
      'remove old tasks',
      () => this.pass(),
      lifetime,
      SWEEP_MS,
    );
  }

  async sweep(): Promise<void> {
    await this.loop?.run();
  }

  private async pass(): Promise<number> {
    const now = Date.now();
    // So that no job goes before what waits for it has learnt how it ended.
    await this.rescuer.catchUp();
    for (const queue of this.queues.all) {
      await this.trimJobs(
        queue,
        'completed',
        now,
        this.settings.keepSucceededMs,
      );
      await this.trimJobs(queue, 'failed', now, this.settings.keepFailedMs);
    }
    await this.trimHolds(now);
    await this.wakeUps.forget(now - KEEP_WAKE_UPS_MS);
    return SWEEP_MS;
  }

  private async trimJobs(
    queue: JobQueue,
    place: 'completed' | 'failed',
    now: number,
    keepMs: number,
  ): Promise<void> {
    while (!this.lifetime.stopping.cancelled) {
      const excess =
        (await this.jobs.count(queue.name, place)) - this.settings.keepCount;
      const limit = excess > 0 ? Math.min(excess, PAGE_SIZE) : PAGE_SIZE;
      const ageMs = excess > 0 ? Math.min(keepMs, MIN_KEEP_MS) : keepMs;
      const removed = await queue.clean(Date.now() - now + ageMs, limit, place);
      if (removed.length < limit) return;
    }
  }

  /** By the same rules as jobs. A batch counts as its members, and they go with it. */
  private async trimHolds(now: number): Promise<void> {
    const { keepSucceededMs, keepFailedMs, keepCount } = this.settings;
    const expired = await this.holds.query<{ id: string; size: number }>(
      `select id, size from (
         select id, stage, "endedAt", size,
                sum(size) over (partition by queue, stage = 'succeeded' order by "endedAt" desc, id) - size as newer
           from task_holds, lateral greatest((counts ->> 'total')::int, 1) as size
          where realm = $1 and "endedAt" is not null and batch is null) as ended
        where "endedAt" < case when stage = 'succeeded' then $2::bigint else $3::bigint end
           or (newer >= $4 and "endedAt" < $5)`,
      now - keepSucceededMs,
      now - keepFailedMs,
      keepCount,
      now - MIN_KEEP_MS,
    );
    while (expired.length > 0 && !this.lifetime.stopping.cancelled) {
      let total = 0;
      const end = expired.findIndex(({ size }) => (total += size) >= PAGE_SIZE);
      const ids = idsOf(expired.splice(0, end + 1 || expired.length));
      // Not one that has been retried since, or has yet to pass its end on.
      await this.holds.exclusively(() =>
        this.holds.query(
          `with removed as (
             delete from task_holds
              where realm = $1 and id = any($2) and coalesce("endedAt" <= $3 and "lookAt" is null, false) returning id)
           delete from task_holds where realm = $1 and batch = any(array(select id from removed))`,
          ids,
          now,
        ),
      );
    }
  }
}
