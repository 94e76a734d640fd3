import { randomUUID } from 'node:crypto';
import type { LimitAnswer, LimitReport } from '../../common/index.js';
import { ASKED_WAIT } from '../resilience/outcome.js';
import { RateLimit } from './rate-limit.js';
import type { Reporter, StoreLink } from './store-link.js';

/**
 * A process may die while it holds a turn. So the store counts a held turn as used this long after
 * the process last reported it.
 */
const LEASE_MS = 5000;
const RENEW_EVERY_MS = 2000;
/**
 * While calls are waiting, roughly the shortest time between two requests to the store for turns.
 */
const TICK_MS = 25;
/**
 * The report of a used turn may be delayed by this fraction of `perMs`, so that several turns share
 * one report. The delay is safe, because the store still counts the turn as held.
 */
const REPORT_LAG = 0.05;
/**
 * While calls are waiting, the store is asked at least this often, since another process may give
 * turns back.
 */
const POLL_MS = 1000;

/**
 * A rate limit for all processes together. A turn is the permission to send one request, and the
 * shared store grants each turn. The process also records its turns in its own ledger. It reports
 * that ledger to the store, and counts by it alone while the store is unreachable.
 */
export class SharedRateLimit extends RateLimit implements Reporter {
  /** The end of the longest pause that any process has reported, as of the store's latest answer. */
  fleetPausedUntil = 0;

  private readonly holder = randomUUID();
  private pausedUntil = 0;
  /**
   * Set while calls are waiting. `paced` allows as many turns as the limit's rate has earned since
   * this time.
   */
  private pacedFrom?: number;

  constructor(
    max: number,
    perMs: number,
    private readonly key: string,
    private readonly store: StoreLink,
  ) {
    super(max, perMs);
  }

  override release(wasUsed: boolean): void {
    super.release(wasUsed);
    if (wasUsed)
      this.store.scheduleWithin(
        this,
        Math.min(this.perMs * REPORT_LAG, POLL_MS),
      );
    else this.store.schedule(this);
  }

  /**
   * Pauses the calls under this limit in every process for `ms`. Resolves once the store has the
   * pause, or has proved unreachable.
   */
  pause(ms: number): Promise<void> {
    this.pausedUntil = Math.max(this.pausedUntil, performance.now() + ms);
    return this.store.flush(this);
  }

  report(): LimitReport {
    const now = performance.now();
    const { held, used } = this.ledger;
    const grantMs = LEASE_MS + this.perMs;
    return {
      key: this.key,
      holder: this.holder,
      max: this.max,
      counts: [...used.map(({ count }) => count), held],
      freeInMs: [...used.map(({ freeAt }) => Math.ceil(freeAt - now)), grantMs],
      wanted: this.isStalled ? 0 : Math.min(this.waiting.size, this.paced()),
      grantMs,
      pauseMs: Math.max(0, Math.ceil(this.pausedUntil - now)),
    };
  }

  accept({ wanted }: LimitReport, answer: LimitAnswer | undefined): void {
    if (answer?.pauseMs)
      this.fleetPausedUntil = performance.now() + answer.pauseMs;
    if (!answer) super.serve();
    else if (wanted > 0) this.takeGranted(wanted, answer);
    if (this.waiting.size === 0) this.pacedFrom = undefined;
    if (this.ledger.held > 0) this.store.scheduleWithin(this, RENEW_EVERY_MS);
  }

  protected override serve(): void {
    this.store.schedule(this);
  }

  private takeGranted(wanted: number, answer: LimitAnswer): void {
    const { granted, pauseMs } = answer;
    // Some calls may have been cancelled while the store answered. Report again, to give their
    // turns back.
    if (this.admit(granted) < granted) this.store.schedule(this);
    if (this.waiting.size === 0) return;
    if (granted === wanted && this.pacedFrom === undefined) return this.serve();

    // The store assumes that a held turn is used at the end of its lease. It could be used right
    // now, and would then be free after `perMs`.
    const ms = Math.max(pauseMs, Math.min(answer.nextInMs, this.perMs));
    // Start earning turns only when the wait ends. Otherwise this process would earn turns while
    // none is free, and then take them all in one burst.
    this.pacedFrom =
      ms > 0 || this.pacedFrom === undefined
        ? performance.now() + ms - TICK_MS
        : Math.min(
            this.pacedFrom + (granted * this.perMs) / this.max,
            performance.now(),
          );
    // Add a random delay, so that the same process is not first for every free turn.
    const wakeInMs =
      Math.min(Math.max(ms, TICK_MS / 2), POLL_MS) +
      Math.random() * (TICK_MS / 2);
    this.stallFor(ms, wakeInMs, pauseMs > 0 ? ASKED_WAIT : undefined);
  }

  /**
   * How many turns to ask for at most. A process with a queue asks for a few at a time, at the
   * limit's own rate, so that the other processes get their share and calls are spread evenly.
   */
  private paced(): number {
    if (this.pacedFrom === undefined) return Infinity;
    const elapsedMs = performance.now() - this.pacedFrom;
    return Math.max(1, Math.round((elapsedMs * this.max) / this.perMs));
  }
}
