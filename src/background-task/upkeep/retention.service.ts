import { Injectable } from '@nestjs/common';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Loop } from '../loop.js';
import {
  HoldRetention,
  MAX_EXPIRED,
} from '../storage/holds/hold-retention.repository.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { Jobs, type EndPlace } from '../storage/jobs.js';
import { distinct, idsOf, toQueuePages } from '../storage/pages.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskRemains } from '../storage/task-remains.repository.js';
import { UniqueKeys } from '../storage/unique-keys.repository.js';
import { PLACES, type FinalState } from '../task-life.js';
import { WakeUpRequests } from '../storage/wake-ups.repository.js';

const SWEEP_MS = 30_000;
const PAGE_SIZE = 1000;
/** However many tasks end, each is kept this long, so that its watchers can read it. */
const MIN_KEEP_MS = 60_000;
/** A task that no worker knows renews its wake-up request every hour. */
const KEEP_WAKE_UPS_MS = 2 * 3_600_000;

/**
 * The loop that removes ended tasks, by age and by count. A task is kept beyond both while a continuation
 * of it has not ended, and while the dispatcher has not recorded its end. BullMQ's own `removeOnComplete`
 * is not used, since on PostgreSQL it sorts all the kept jobs each time that one ends.
 */
@Injectable()
export class Retention {
  private readonly loop?: Loop;

  constructor(
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly holdRetention: HoldRetention,
    private readonly remains: TaskRemains,
    private readonly uniqueKeys: UniqueKeys,
    private readonly wakeUps: WakeUpRequests,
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

  private get isStopping(): boolean {
    return this.lifetime.stopping.cancelled;
  }

  private async pass(): Promise<number> {
    const now = Date.now();
    const { keepSucceededMs, keepFailedMs } = this.settings;
    for (const queue of this.queues.names) {
      await this.removeJobs(queue, 'completed', now, keepSucceededMs);
      await this.removeJobs(queue, 'failed', now, keepFailedMs);
    }
    await this.removeHolds(now);
    await this.uniqueKeys.removeExpired();
    await this.wakeUps.removeUnknownBefore(now - KEEP_WAKE_UPS_MS);
    return SWEEP_MS;
  }

  private async removeJobs(
    queue: string,
    place: EndPlace,
    now: number,
    keepMs: number,
  ): Promise<void> {
    let excess =
      (await this.jobs.count(queue, place)) - this.settings.keepCount;
    // `skip` counts the oldest jobs that have to stay.
    for (let skip = 0; !this.isStopping;) {
      const take = excess > 0 ? Math.min(excess, PAGE_SIZE) : PAGE_SIZE;
      const until = now - (excess > 0 ? Math.min(keepMs, MIN_KEEP_MS) : keepMs);
      const ids = await this.jobs.endedUntil(queue, place, until, {
        skip,
        take,
      });
      if (ids.length === 0) return;
      const needed = new Set(await this.holdRetention.stillNeeded(ids));
      const unneeded = ids.filter((id) => !needed.has(id));
      const removed = await this.jobs.removeEnded(
        queue,
        place,
        until,
        unneeded,
      );
      skip += ids.length - removed.length;
      // A task that still has its hold, such as a member of a batch, is still kept.
      const held = new Set(idsOf(await this.holds.findFields(removed, ['id'])));
      await this.remains.remove(
        removed.filter((id) => !held.has(id)),
        PLACES[place],
      );
      excess -= ids.length;
      if (ids.length < take) return;
    }
  }

  /** By the same rules as jobs. A batch counts as its members, and they are removed with it. */
  private async removeHolds(now: number): Promise<void> {
    const { keepSucceededMs, keepFailedMs, keepCount } = this.settings;
    for (let goesOn = true; goesOn && !this.isStopping;) {
      const expired = await this.holdRetention.expired({
        succeededBefore: now - keepSucceededMs,
        failedBefore: now - keepFailedMs,
        keepCount,
        excessBefore: now - MIN_KEEP_MS,
      });
      const isFull = expired.length === MAX_EXPIRED;
      let removed = 0;
      while (expired.length > 0 && !this.isStopping) {
        let total = 0;
        const last = expired.findIndex(
          ({ tasks }) => (total += tasks) >= PAGE_SIZE,
        );
        const ids = idsOf(expired.splice(0, last + 1 || expired.length));
        const holds = await this.holds.exclusively(() =>
          this.holdRetention.remove(ids, now),
        );
        await this.removeRemainsOf(holds);
        removed += holds.length;
      }
      goesOn = isFull && removed > 0;
    }
  }

  /** A task that still has its job is still kept, and may be retried. */
  private async removeRemainsOf(
    holds: { id: string; queue: string; stage: FinalState }[],
  ): Promise<void> {
    for (const [queue, page] of toQueuePages(holds)) {
      const withJobs = new Set(
        idsOf(await this.jobs.locate(queue, idsOf(page))),
      );
      const gone = page.filter(({ id }) => !withJobs.has(id));
      for (const state of distinct(gone.map(({ stage }) => stage)))
        await this.remains.remove(
          idsOf(gone.filter(({ stage }) => stage === state)),
          state,
        );
    }
  }
}
