import { Injectable } from '@nestjs/common';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Loop } from '../loop.js';
import {
  HoldReleases,
  type Released,
} from '../storage/holds/hold-releases.repository.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { PAGE_SIZE } from '../storage/pages.js';
import { QueueBackend } from '../storage/queue-backend.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskRegistry } from '../task-registry.service.js';
import { Delivery } from '../waiting/delivery.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { StrandedTasks } from './stranded-tasks.service.js';

/** The rest between two pages of one sweep. */
const NEXT_PAGE_MS = 1000;
/** A job's end time is taken a little before the end is stored, and by another process's clock. */
const OVERLAP_MS = 1000;
const MAX_ENDED = 5000;

/**
 * The loop that repairs what a crash has left between the holds and the queues. A process may die after it
 * has released a hold and before it has added the job, or after a job has ended and before it has told the
 * dispatcher. So the rescuer sweeps through the released holds, a page at a time, and compares each with
 * its job. It also sweeps through the keys that have blocked holds, for room that nobody has used, as
 * after a deploy that raised a limit.
 */
@Injectable()
export class Rescuer {
  readonly wake: () => void;
  private readonly loop: Loop;
  /** Where the next pass resumes: the position in the released holds, and the last key that it checked. */
  private position = 0;
  private lastKey?: string;
  private lastPassAt = 0;

  constructor(
    private readonly holds: Holds,
    private readonly releases: HoldReleases,
    private readonly jobs: Jobs,
    private readonly queues: TaskQueues,
    private readonly delivery: Delivery,
    private readonly dispatcher: Dispatcher,
    private readonly stranded: StrandedTasks,
    private readonly registry: TaskRegistry,
    private readonly settings: TaskSettings,
    backend: QueueBackend,
    lifetime: ApplicationLifetime,
  ) {
    this.loop = new Loop(
      'check the released tasks',
      () => this.pass(),
      lifetime,
    );
    this.wake = this.loop.wake;
    // The server may have lost jobs while it was away.
    backend.onReconnect(this.wake);
  }

  private async pass(): Promise<number> {
    const startedAt = Date.now();
    const page = await this.releases.page(this.position);
    // With more than a page of released holds a sweep takes long, so the jobs that have just ended go first.
    if (this.position > 0 || page.length === PAGE_SIZE)
      await this.reconcile(await this.endedLately());
    this.lastPassAt = startedAt;
    await this.reconcile(page);
    const failedAny = await this.stranded.failAmong(page);
    this.position = page[PAGE_SIZE - 1]?.position ?? 0;

    const keys = await this.releases.blockedKeys(
      this.lastKey,
      this.registry.rules,
    );
    this.dispatcher.checkKeys(
      keys.flatMap(({ key, hasRoom }) => (hasRoom ? key : [])),
    );
    this.lastKey = keys[PAGE_SIZE - 1]?.key;

    const restMs = this.settings.stallMs / 3;
    const goesOn = this.position > 0 || this.lastKey !== undefined || failedAny;
    return goesOn ? Math.min(NEXT_PAGE_MS, restMs) : restMs;
  }

  private async reconcile(released: Released[]): Promise<void> {
    await this.dispatcher.record(await this.delivery.reconcile(released));
  }

  private async endedLately(): Promise<Released[]> {
    const since = Math.min(this.lastPassAt, Date.now()) - OVERLAP_MS;
    const lists = await Promise.all(
      this.queues.names.map((queue) =>
        this.jobs.endedSince(queue, since, MAX_ENDED),
      ),
    );
    const holds = await this.holds.find(lists.flat());
    return holds.filter(({ stage }) => stage === 'released');
  }
}
