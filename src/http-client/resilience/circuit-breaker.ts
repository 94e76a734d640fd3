import { Logger } from '@nestjs/common';
import { HttpCircuitOpenError } from '../http-client.errors.js';
import type {
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { isPassingError, isPassingStatus } from './outcome.js';

export type BreakerState = 'closed' | 'open' | 'half-open';

/**
 * Stops calling an upstream that keeps failing, then lets one probe through at a time. It counts
 * attempts, not attempts per second, so it trips for a quiet client too.
 */
export class CircuitBreaker implements HttpHandler {
  private readonly logger = new Logger('HttpClient');
  /** Whether each of the latest attempts failed. */
  private recent: boolean[] = [];
  private openUntil?: number;
  private probing = false;

  constructor(
    private readonly options: {
      failures: number;
      window: number;
      openMs: number;
    },
  ) {}

  get state(): BreakerState {
    if (this.openUntil === undefined) return 'closed';
    return performance.now() < this.openUntil ? 'open' : 'half-open';
  }

  async handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    const { call } = request;
    const { state, openUntil = 0 } = this;
    if (state === 'open' || this.probing) {
      const retryAfterMs = Math.max(
        0,
        Math.ceil(openUntil - performance.now()),
      );
      throw new HttpCircuitOpenError(
        call,
        'was not sent: the circuit breaker is open',
        { retryAfterMs },
      );
    }
    const isProbe = (this.probing = state === 'half-open');
    try {
      const response = await next(request);
      this.record(isPassingStatus(response.status), isProbe, call.client);
      return response;
    } catch (error) {
      // A cancellation, or a failed call for a token, says nothing about the upstream.
      if (isPassingError(error) && error.client === call.client)
        this.record(true, isProbe, call.client);
      throw error;
    } finally {
      if (isProbe) this.probing = false;
    }
  }

  private record(failed: boolean, isProbe: boolean, client: string): void {
    const { failures, window, openMs } = this.options;
    if (isProbe) {
      this.openUntil = failed ? performance.now() + openMs : undefined;
      if (!failed)
        this.logger.log(`The circuit breaker of ${client} has closed`);
    } else if (this.openUntil === undefined) {
      if (this.recent.push(failed) > window) this.recent.shift();
      if (!failed || this.recent.filter(Boolean).length < failures) return;
      this.recent = [];
      this.openUntil = performance.now() + openMs;
      this.logger.warn(`The circuit breaker of ${client} has opened`);
    }
  }
}
