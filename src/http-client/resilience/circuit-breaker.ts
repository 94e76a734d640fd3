import { Logger } from '@nestjs/common';
import {
  HttpCircuitOpenError,
  HttpTimeoutError,
  type HttpClientError,
} from '../http-client.errors.js';
import type {
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { replyError } from '../reply/reply-error.js';
import { heldBack, isPassingError, isUnwell } from './outcome.js';

export type BreakerState = 'closed' | 'open' | 'half-open';

const REASON_LENGTH = 200;
const logger = new Logger('HttpClient');

/**
 * Stops calling an upstream that keeps failing, then lets one probe through at a time. It counts
 * attempts, not attempts per second, so it trips for a quiet client too.
 */
export class CircuitBreaker implements HttpHandler {
  /** Whether each of the latest attempts failed. */
  private recent: boolean[] = [];
  /** `cause` is the failure that opened it, or that of the latest probe. */
  private open?: { until: number; cause: HttpClientError };
  private probing = false;

  constructor(
    private readonly name: string,
    private readonly options: {
      failures: number;
      window: number;
      openMs: number;
    },
  ) {}

  get state(): BreakerState {
    if (!this.open) return 'closed';
    return performance.now() < this.open.until ? 'open' : 'half-open';
  }

  async handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    const { call } = request;
    if (this.open && (this.probing || this.state === 'open')) {
      const { until, cause } = this.open;
      const waitMs = Math.ceil(until - performance.now());
      throw new HttpCircuitOpenError(
        call,
        `was not sent${call.sent.length > 0 ? ' again' : ''}: the circuit breaker is open after ${describe(cause)}`,
        { ...heldBack(call, waitMs > 0 ? waitMs : undefined), cause },
      );
    }
    const isProbe = (this.probing = this.open !== undefined);
    const sentBefore = call.sent.length;
    try {
      const response = await next(request);
      // A rate limit shows that the upstream is well, so it is no failure.
      if (isUnwell(response))
        this.failed(isProbe, () => replyError(request, response));
      else this.succeeded(isProbe);
      return response;
    } catch (error) {
      // A cancellation, or a failed call for a token, says nothing about the upstream. Neither does a
      // timeout in the queue of the pool, whose connections another partition may have taken.
      const neverTried =
        error instanceof HttpTimeoutError && call.sent.length === sentBefore;
      if (isPassingError(error) && error.client === call.client && !neverTried)
        this.failed(isProbe, () => error);
      throw error;
    } finally {
      if (isProbe) this.probing = false;
    }
  }

  private succeeded(isProbe: boolean): void {
    if (!isProbe) return this.record(false);
    this.open = undefined;
    logger.log(`The circuit breaker of ${this.name} has closed`);
  }

  private failed(isProbe: boolean, toError: () => HttpClientError): void {
    const { failures, openMs } = this.options;
    this.record(true);
    if (!isProbe && this.recent.filter(Boolean).length < failures) return;
    this.recent = [];
    this.open = { until: performance.now() + openMs, cause: toError() };
    if (!isProbe)
      logger.warn(
        `The circuit breaker of ${this.name} has opened after ${describe(this.open.cause)}`,
      );
  }

  /**
   * Records an attempt's result. An attempt that ends while the breaker is open began before it
   * opened, so it is ignored.
   */
  private record(failed: boolean): void {
    if (!this.open && this.recent.push(failed) > this.options.window)
      this.recent.shift();
  }
}

/** One line: the failure, and the start of the reason that the upstream gave. */
function describe({ message, body = '' }: HttpClientError): string {
  const reason = body
    .replace(/[\s\p{Cc}]+/gu, ' ')
    .trim()
    .slice(0, REASON_LENGTH)
    .toWellFormed();
  return message + (reason && `: ${reason}`);
}
