import { Injectable } from '@nestjs/common';
import { HoldMoves } from '../storage/holds/hold-moves.repository.js';
import {
  HoldReleases,
  MAX_RELEASED,
  type Released,
} from '../storage/holds/hold-releases.repository.js';
import { cancelReasonOf, type Hold } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { distinct, idsOf, PAGE_SIZE, toPages } from '../storage/pages.js';
import { LOCKED_ROWS_REST_MS, Poller } from '../storage/poller.service.js';
import { TaskRegistry } from '../task-registry.service.js';
import { QueueUnavailableError } from '../task.errors.js';
import { Admission } from './admission.service.js';
import { Delivery } from './delivery.service.js';
import { Endings, sizeOfEnding, type Ending } from './endings.service.js';

/** The most endings that wait in memory for a pass. The rescuer finds any that are dropped. */
const MAX_REPORTED = 10 * PAGE_SIZE;

/** What one transaction of the dispatcher has done to the holds. */
interface Moved {
  /** The holds whose `checkAt` had come. */
  checked: Hold[];
  released: Released[];
  /** New holds of ordinary jobs that a continuation waits for. */
  predecessors: Hold[];
}

/**
 * The loop that releases held tasks once what they wait for has happened. Every process has a
 * dispatcher, and they take turns under the holds lock. A pass handles a page of endings and a page of
 * due holds in a fixed number of statements, so the busier the system is, the less each task costs.
 */
@Injectable()
export class Dispatcher {
  readonly wake: () => void;
  private readonly reported: Ending[] = [];
  /** Keys that may have room, although no task of theirs has just ended or arrived. */
  private readonly keysToCheck = new Set<string>();
  private undelivered: Released[] = [];

  constructor(
    private readonly holds: Holds,
    private readonly moves: HoldMoves,
    private readonly releases: HoldReleases,
    private readonly endings: Endings,
    private readonly admission: Admission,
    private readonly delivery: Delivery,
    private readonly registry: TaskRegistry,
    private readonly poller: Poller,
  ) {
    this.wake = poller.loop(
      'release held tasks',
      () => moves.nextCheck(),
      () => this.pass(),
    ).wake;
  }

  /** Gives the next pass the endings of tasks that have holds. */
  report(endings: Ending[]): void {
    if (endings.length === 0) return;
    if (this.reported.length < MAX_REPORTED) this.reported.push(...endings);
    this.wake();
  }

  /** `report` for a caller that has to know that the endings are recorded. */
  async record(endings: Ending[]): Promise<void> {
    for (const page of toPages(endings, sizeOfEnding)) await this.step(page);
    if (endings.length > 0) this.wake();
  }

  /** Takes new holds that have committed. A tick that needs no wait is stored as released, and is delivered in the next pass. */
  take(holds: Hold[]): void {
    for (const hold of holds) {
      if (hold.stage === 'released')
        this.undelivered.push({ ...hold, size: hold.data?.length ?? 0 });
    }
    if (holds.length > 0) this.wake();
  }

  /** Has the next passes release what these keys have room for. */
  checkKeys(keys: string[]): void {
    for (const key of keys) this.keysToCheck.add(key);
    if (keys.length > 0) this.wake();
  }

  /** Checks the holds that are due by now, up to a hundred pages of them. */
  async catchUp(): Promise<void> {
    for (let pages = 0; pages < 100 && (await this.msUntilDue()) <= 0; pages++)
      if ((await this.step([])).checked.length < PAGE_SIZE) return;
  }

  private async pass(): Promise<number> {
    // This throws while the queue's server is away, so that nothing more is released meanwhile.
    await this.deliver([]);
    if (this.reported.length + this.keysToCheck.size === 0) {
      const restMs = await this.msUntilDue();
      if (restMs > 0) return restMs;
    }
    const [endings = []] = toPages(
      this.reported.slice(0, PAGE_SIZE),
      sizeOfEnding,
    );
    this.reported.splice(0, endings.length);
    try {
      const { checked, released } = await this.step(endings);
      const moved = endings.length + checked.length + released.length;
      return moved > 0 ? 0 : LOCKED_ROWS_REST_MS;
    } catch (error) {
      if (error instanceof QueueUnavailableError)
        this.reported.unshift(...endings);
      throw error;
    }
  }

  /** One transaction on the holds, and then what has to follow it in the queues. */
  private async step(endings: Ending[]): Promise<Moved> {
    const moved = await this.holds.exclusively(() => this.move(endings));
    await this.deliver(moved.released);
    for (const hold of moved.checked) {
      if (hold.hasSleepingJob && hold.cancelledByPredecessor)
        await this.delivery.cancelJobs(
          hold.queue,
          [hold.id],
          cancelReasonOf(hold),
        );
    }
    const predecessors = moved.predecessors.map((hold) => ({
      ...hold,
      size: 0,
    }));
    this.report(await this.delivery.reconcile(predecessors));
    return moved;
  }

  private async move(endings: Ending[]): Promise<Moved> {
    const ended = await this.endings.record(endings);
    const checked = await this.moves.lockDue();
    const unfinished = checked.filter(({ endedAt }) => !endedAt);
    const endedEarlier = checked.filter(({ endedAt }) => endedAt);
    const free = await this.admission.advance(unfinished);
    const predecessors = await this.admission.trackPredecessors(unfinished);
    await this.endings.passOn(endedEarlier);

    const asked = [...this.keysToCheck].slice(0, PAGE_SIZE);
    for (const key of asked) this.keysToCheck.delete(key);
    const keys = distinct(
      [...ended, ...checked].map(({ key }) => key).concat(asked),
    );
    const released = await this.releases.release(
      idsOf(free),
      keys,
      this.registry.rules,
    );
    if (released.length >= MAX_RELEASED) this.checkKeys(keys);
    return { checked, released, predecessors };
  }

  private async deliver(released: Released[]): Promise<void> {
    const holds = [...this.undelivered.splice(0), ...released];
    await this.delivery.deliver(holds).catch((error: unknown) => {
      this.undelivered.push(...holds);
      throw error;
    });
  }

  private msUntilDue(): Promise<number> {
    return this.poller.msUntil(this.moves.nextCheck());
  }
}
