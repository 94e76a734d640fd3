import { randomUUID } from 'node:crypto';
import type { LimitAnswer, LimitReport } from '../../common/index.js';
import { ASKED_WAIT } from '../resilience/outcome.js';
import { RateLimit } from './rate-limit.js';
import type { Reporter, StoreLink } from './store-link.js';

/** The store takes a held turn for used this long after its last report, in case its process has died. */
const LEASE_MS = 5000;
const RENEW_EVERY_MS = 2000;
/** While calls queue, the store is asked for turns about this often at most. */
const TICK_MS = 25;
/** A used turn still counts for a whole period, so its report may wait this share of one for company. */
const REPORT_LAG = 0.05;
/** The store is asked at least this often, since another process may hand turns back. */
const POLL_MS = 1000;

/**
 * A rate limit for all processes together: each turn is granted by the store. The process keeps its
 * own ledger as well, which is what it reports, and what it counts by while the store is away.
 */
export class SharedRateLimit extends RateLimit implements Reporter {
  /** The end of the longest pause that any process has reported, as of the store's latest answer. */
  fleetPausedUntil = 0;

  private readonly holder = randomUUID();
  private pausedUntil = 0;
  /** Set while calls queue: the process may ask for the turns that the limit's rate gives since then. */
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

  /** Stops every process for `ms`. Resolves once the store knows, or is found to be away. */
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
    // Calls may have given up meanwhile, and the next report hands their turns back.
    if (this.admit(granted) < granted) this.store.schedule(this);
    if (this.waiting.size === 0) return;
    if (granted === wanted && this.pacedFrom === undefined) return this.serve();

    // The store cannot know when a held turn will be used. It could be now.
    const ms = Math.max(pauseMs, Math.min(answer.nextInMs, this.perMs));
    // Time in which no turn is free earns none, or the process would take them all in one burst.
    this.pacedFrom =
      ms > 0 || this.pacedFrom === undefined
        ? performance.now() + ms - TICK_MS
        : Math.min(
            this.pacedFrom + (granted * this.perMs) / this.max,
            performance.now(),
          );
    // At random, so that the same process does not come first for every free turn.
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
