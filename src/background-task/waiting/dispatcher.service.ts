import { Injectable } from '@nestjs/common';
import { ApplicationLifetime } from '../../scope/index.js';
import { Loop } from '../loop.js';
import { distinct, PAGE_SIZE } from '../storage/bulk.js';
import { cancelReasonOf, type Hold } from '../storage/hold.js';
import { Holds } from '../storage/holds.repository.js';
import { Admission } from './admission.service.js';
import { Delivery } from './delivery.service.js';
import { Endings, type Ending } from './endings.service.js';

/** How soon a process notices holds that another has left. Its own wake it at once. */
const POLL_MS = 1000;
/** The rest after a pass whose due holds were all locked by open transactions. */
const LOCKED_MS = 50;
/** Endings kept in memory. The rescuer finds any that are dropped. */
const MAX_REPORTED = 10 * PAGE_SIZE;

/** What a step leaves to be done to the queue, once it has committed. */
interface Outcome {
  released: Hold[];
  adopted: Hold[];
  due: Hold[];
}

/**
 * Releases held tasks when what they wait for has happened. Every process has one, and they take
 * turns. A pass handles a page of endings and of due holds in a fixed number of statements, so the
 * busier the system, the less each task costs.
 */
@Injectable()
export class Dispatcher {
  readonly wake: () => void;
  private readonly reported: Ending[] = [];
  private undelivered: Hold[] = [];

  constructor(
    private readonly holds: Holds,
    private readonly endings: Endings,
    private readonly admission: Admission,
    private readonly delivery: Delivery,
    lifetime: ApplicationLifetime,
  ) {
    const loop = new Loop('release held tasks', () => this.pass(), lifetime);
    this.wake = loop.wake;
  }

  /** Tells of tasks that have ended, for the next pass. */
  report(endings: Ending[]): void {
    if (endings.length === 0) return;
    if (this.reported.length < MAX_REPORTED) this.reported.push(...endings);
    this.wake();
  }

  /** `report` for a caller that has to know that the endings are recorded. */
  async record(endings: Ending[]): Promise<void> {
    for (let from = 0; from < endings.length; from += PAGE_SIZE)
      await this.step(endings.slice(from, from + PAGE_SIZE));
    if (endings.length > 0) this.wake();
  }

  /** Resolves when the holds that were due by now have had their look, or a good many of them. */
  async catchUp(): Promise<void> {
    for (let pages = 0; pages < 100 && (await this.msUntilDue()) <= 0; pages++)
      if ((await this.step([])).due.length < PAGE_SIZE) return;
  }

  private async pass(): Promise<number> {
    // While the queue's server is away, nothing more is released.
    await this.deliver([]);
    if (this.reported.length === 0) {
      const restMs = await this.msUntilDue();
      if (restMs > 0) return Math.min(restMs, POLL_MS);
    }
    const endings = this.reported.splice(0, PAGE_SIZE);
    const { due } = await this.step(endings);
    return due.length + endings.length > 0 ? 0 : LOCKED_MS;
  }

  private async step(reported: Ending[]): Promise<Outcome> {
    const endings = await this.delivery.guard(reported);
    const outcome = await this.holds.exclusively(() => this.move(endings));
    await this.deliver(outcome.released);
    for (const hold of outcome.due) {
      if (hold.parked && hold.orphaned)
        await this.delivery.withdraw(
          hold.queue,
          [hold.id],
          cancelReasonOf(hold),
        );
    }
    // They may have ended already.
    this.report(await this.delivery.reconcile(outcome.adopted));
    return outcome;
  }

  private async move(endings: Ending[]): Promise<Outcome> {
    const ended = await this.endings.record(endings);
    const due = await this.admission.due();
    const free = await this.admission.advance(due.filter((h) => !h.endedAt));
    await this.endings.passOn(due.filter(({ endedAt }) => endedAt));
    const adopted = await this.admission.adoptPredecessors(
      due.filter(({ orphaned }) => !orphaned),
    );
    const keys = distinct([...ended, ...due].map(({ key }) => key));
    const released = await this.admission.release(free, keys);
    return { released, adopted, due };
  }

  private async deliver(released: Hold[]): Promise<void> {
    const holds = [...this.undelivered.splice(0), ...released];
    await this.delivery.deliver(holds).catch((error: unknown) => {
      this.undelivered = holds;
      throw error;
    });
  }

  private async msUntilDue(): Promise<number> {
    const [{ next }] = await this.holds.query<{ next: number | null }>(
      `select min("lookAt")::float8 as next from task_holds where realm = $1 and "lookAt" is not null`,
    );
    return (next ?? Infinity) - Date.now();
  }
}
