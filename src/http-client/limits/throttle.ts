import { HttpRateLimitedError } from '../http-client.errors.js';
import type {
  Departure,
  HttpCall,
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { isRateLimit, retryAfterMs } from '../reply/retry-after.js';
import { ASKED_WAIT, heldBack, refusalToWait } from '../resilience/outcome.js';
import type { RateLimit } from './rate-limit.js';
import { SharedRateLimit } from './shared-rate-limit.js';

/**
 * The longest pause after a 429, so that one faulty `Retry-After` cannot stop a partition for good.
 */
const MAX_PAUSE_MS = 24 * 60 * 60 * 1000;
/**
 * How long a request is assumed to need to reach the upstream: this fraction of a limit's `perMs`,
 * and at most `maxMs`.
 */
const TRAVEL = { share: 0.08, maxMs: 1000 };

/**
 * Delays each attempt of one partition until it has a turn, the permission to send one request,
 * under every rate limit. After a 429, it also pauses all attempts for as long as the upstream has
 * asked.
 */
export class Throttle implements HttpHandler {
  private ownPausedUntil = 0;
  /**
   * The shared limit through which this partition's pauses reach other processes, and theirs reach
   * this one.
   */
  private readonly shared?: SharedRateLimit;

  /**
   * @param limits The partition's limits must come before those of the whole client. A call that
   * waits for its partition's limit then holds no turn that another partition could use.
   */
  constructor(private readonly limits: RateLimit[]) {
    this.shared = limits.find((one) => one instanceof SharedRateLimit);
  }

  get isPaused(): boolean {
    return this.pausedUntil > 0 && performance.now() < this.pausedUntil;
  }

  async handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    const { call } = request;
    for (;;) {
      if (this.isPaused) await this.waitOutPause(request);
      const attempt = new Attempt(this, call);
      call.departure = attempt;
      try {
        for (const limit of this.limits) {
          await limit.take(request);
          attempt.hold(limit);
        }
        if (this.isPaused) continue;
        request.cancellation.throwIfCancelled();
        const response = await next(request);
        if (isRateLimit(response)) await this.pause(retryAfterMs(response));
        return response;
      } catch (error) {
        if (!attempt.wasRecalled) throw error;
        call.attempts--;
      } finally {
        attempt.end();
      }
    }
  }

  /**
   * Includes pauses that other processes have reported. A call that already has its shared turn may
   * still be waiting for something else, and must obey them too.
   */
  private get pausedUntil(): number {
    return Math.max(this.ownPausedUntil, this.shared?.fleetPausedUntil ?? 0);
  }

  private async waitOutPause({
    call,
    cancellation,
  }: HttpRequest): Promise<void> {
    while (this.isPaused) {
      const refusal = refusalToWait(call, ASKED_WAIT, this.pausedUntil);
      if (refusal) throw refusal;
      await cancellation.pause(Math.ceil(this.pausedUntil - performance.now()));
      cancellation.throwIfCancelled();
    }
  }

  private async pause(askedMs = 0): Promise<void> {
    if (askedMs === 0) return;
    const ms = Math.min(askedMs, MAX_PAUSE_MS);
    this.ownPausedUntil = Math.max(this.ownPausedUntil, performance.now() + ms);
    await this.shared?.pause(ms);
  }
}

/**
 * The turns that one attempt holds. The upstream counts a request when it arrives. If a token or a
 * connection was slow, that may be long after the attempt got its turn. So a turn counts as used
 * only once the request must have arrived: when the reply comes, or the `TRAVEL` time after the
 * request was sent.
 */
class Attempt implements Departure {
  hasLeft = false;
  wasRecalled = false;
  private turns?: Map<RateLimit, NodeJS.Timeout | undefined>;

  constructor(
    private readonly throttle: Throttle,
    private readonly call: HttpCall,
  ) {}

  hold(limit: RateLimit): void {
    (this.turns ??= new Map()).set(limit, undefined);
  }

  confirm(): void {
    if (this.hasLeft || !this.throttle.isPaused) return;
    this.wasRecalled = true;
    throw new HttpRateLimitedError(
      this.call,
      `was not sent: it is held for ${ASKED_WAIT}`,
      heldBack(this.call),
    );
  }

  leave(): void {
    if (this.hasLeft) return;
    this.hasLeft = true;
    this.turns?.forEach((_, limit, turns) => {
      const ms = Math.min(limit.perMs * TRAVEL.share, TRAVEL.maxMs);
      turns.set(
        limit,
        setTimeout(() => this.release(limit), ms),
      );
    });
  }

  end(): void {
    this.turns?.forEach((_, limit) => this.release(limit));
  }

  private release(limit: RateLimit): void {
    clearTimeout(this.turns?.get(limit));
    if (this.turns?.delete(limit)) limit.release(this.hasLeft);
  }
}
