import { HttpRateLimitedError } from '../http-client.errors.js';
import type {
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { heldBack } from './outcome.js';

/** Delays attempts so that no more than `max` begin in any `perMs`. */
export class RateLimit implements HttpHandler {
  /** The start times given to the last `max` attempts, as a ring. */
  private readonly starts: number[] = [];
  private oldest = 0;

  constructor(private readonly limit: { max: number; perMs: number }) {}

  async handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    const { call, cancellation } = request;
    const { max, perMs } = this.limit;
    const now = performance.now();
    const start = Math.max(
      now,
      (this.starts[this.oldest] ?? -Infinity) + perMs,
    );
    const retryAfterMs = Math.ceil(start - now);
    if (start >= call.endsAt) {
      const what = `was not sent: its turn under the limit of ${max} per ${perMs} ms is past the deadline`;
      throw new HttpRateLimitedError(call, what, heldBack(call, retryAfterMs));
    }
    this.starts[this.oldest] = start;
    this.oldest = (this.oldest + 1) % max;
    if (start > now) await cancellation.pause(retryAfterMs);
    cancellation.throwIfCancelled();
    return next(request);
  }
}
