import { Injectable } from '@nestjs/common';
import { ApplicationLifetime } from '../../scope/index.js';
import { Loop } from '../loop.js';
import { PAGE_SIZE } from '../storage/bulk.js';
import { Holds } from '../storage/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { Delivery, type Released } from './delivery.service.js';
import { Dispatcher } from './dispatcher.service.js';

const SWEEP_MS = 1000;
/** How often the queues are asked what has ended while a continuation waits. */
const FOLLOW_MS = 80;
/** A job gets its time a little before it is stored, and from another clock. */
const OVERLAP_MS = 150;
const MAX_ENDED = 5000;

/**
 * Finds the endings that no worker reports: of a predecessor that was an ordinary task when it
 * started, and of any task whose worker died at that moment or is of an earlier release. It asks
 * each queue what has ended lately, however many tasks wait. Once a second it also checks one page
 * of the released holds, which repairs whatever else a crash has left.
 */
@Injectable()
export class Rescuer {
  private readonly loop: Loop;
  private position = 0;
  private sweptAt = 0;
  private askedAt = 0;
  private seen = new Set<string>();
  private status = { released: false, awaited: false };
  private statusIsStale = true;

  constructor(
    private readonly holds: Holds,
    private readonly jobs: Jobs,
    private readonly queues: TaskQueues,
    private readonly delivery: Delivery,
    private readonly dispatcher: Dispatcher,
    lifetime: ApplicationLifetime,
  ) {
    this.loop = new Loop('look for ended tasks', () => this.pass(), lifetime);
  }

  /** Tells it that a continuation has begun to wait. */
  readonly follow = (): void => {
    this.statusIsStale = true;
    if (!this.status.awaited) this.loop.wake();
  };

  /** Resolves when what had ended by now is recorded. */
  async catchUp(): Promise<void> {
    await this.dispatcher.catchUp();
    this.sweptAt = 0;
    await this.loop.run();
  }

  private async pass(): Promise<number> {
    const now = Date.now();
    const sweep = Math.abs(now - this.sweptAt) >= SWEEP_MS;
    if (sweep || this.statusIsStale) {
      this.statusIsStale = false;
      this.status = await this.readStatus();
    }
    const { released, awaited } = this.status;
    if (released || awaited) await this.check(await this.endedLately());
    this.askedAt = now;
    if (sweep) {
      this.sweptAt = now;
      if (released) await this.check(await this.nextPage());
    }
    return awaited || this.statusIsStale ? FOLLOW_MS : SWEEP_MS;
  }

  private async check(released: Released[]): Promise<void> {
    await this.dispatcher.record(await this.delivery.reconcile(released));
  }

  private async endedLately(): Promise<Released[]> {
    const since = Math.min(this.askedAt, Date.now()) - OVERLAP_MS;
    const lists = await Promise.all(
      this.queues.names.map((q) => this.jobs.endedSince(q, since, MAX_ENDED)),
    );
    const ids = lists.flat();
    const holds = await this.holds.find(ids.filter((id) => !this.seen.has(id)));
    this.seen = new Set(ids);
    return holds.filter(({ stage }) => stage === 'released');
  }

  private async nextPage(): Promise<Released[]> {
    const page = await this.holds.load<Released & { position: number }>(
      `select position, id, queue, round, adopted from task_holds
        where realm = $1 and stage = 'released' and position > $2 order by position limit ${PAGE_SIZE}`,
      this.position,
    );
    this.position = page[PAGE_SIZE - 1]?.position ?? 0;
    return page;
  }

  private async readStatus(): Promise<{ released: boolean; awaited: boolean }> {
    const any = (stage: string, column: string): string =>
      `(select min(${column}) from task_holds where realm = $1 and stage = '${stage}') is not null`;
    const [status] = await this.holds.query<{
      released: boolean;
      awaited: boolean;
    }>(
      `select ${any('released', 'position')} as released, ${any('awaiting', 'predecessor')} as awaited`,
    );
    return status;
  }
}
