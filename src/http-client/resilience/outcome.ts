import {
  HttpNetworkError,
  HttpRateLimitedError,
  HttpServerError,
  HttpTimeoutError,
  isLastingStatus,
  type HttpClientError,
  type HttpErrorDetails,
} from '../http-client.errors.js';
import type { HttpCall, HttpResponse } from '../http-handler.js';
import { isRateLimit } from '../reply/retry-after.js';

export const ASKED_WAIT = 'the end of the wait that the upstream asked for';

/** A reply that says the upstream is unwell. The breaker counts it. */
export function isUnwell({ status }: HttpResponse): boolean {
  return status === 408 || (status >= 500 && !isLastingStatus(status));
}

/** A reply that is worth a retry: the upstream is unwell, or it limits the rate. */
export function isPassingReply(response: HttpResponse): boolean {
  return isUnwell(response) || isRateLimit(response);
}

/** The same for an error. One that has a status is thrown here only by a call for a token. */
export function isPassingError(error: unknown): error is HttpClientError {
  if (error instanceof HttpRateLimitedError) return error.status !== undefined;
  return [HttpNetworkError, HttpTimeoutError, HttpServerError].some(
    (type) => error instanceof type && error.retryable,
  );
}

/**
 * The details of an error for a call that the client itself holds back. Where nothing tells how
 * long that will last, a second keeps those who wait from asking without pause.
 */
export function heldBack(
  { sent }: HttpCall,
  retryAfterMs = 1000,
): HttpErrorDetails {
  return { retryAfterMs, unsent: sent.length === 0 };
}

/** The error for a call that would have to wait for `what` until `until`, which is too late. */
export function pastDeadline(
  call: HttpCall,
  what: string,
  until: number,
): HttpRateLimitedError {
  return new HttpRateLimitedError(
    call,
    `was not sent${call.sent.length > 0 ? ' again' : ''}: ${what} is past the deadline`,
    heldBack(call, Math.max(1, Math.ceil(until - performance.now()))),
  );
}
