import {
  HttpNetworkError,
  HttpRateLimitedError,
  HttpServerError,
  HttpTimeoutError,
  type HttpClientError,
  type HttpErrorDetails,
} from '../http-client.errors.js';
import type { HttpCall, HttpResponse } from '../http-handler.js';
import { isRateLimit } from '../reply/retry-after.js';

/** A reply that says the upstream is unwell or busy: worth a retry, and counted by the breaker. */
export function isPassingReply(response: HttpResponse): boolean {
  return (
    response.status >= 500 || response.status === 408 || isRateLimit(response)
  );
}

/** The same for an error. One that has a status is thrown here only by a call for a token. */
export function isPassingError(error: unknown): error is HttpClientError {
  if (error instanceof HttpRateLimitedError) return error.status !== undefined;
  return [HttpNetworkError, HttpTimeoutError, HttpServerError].some(
    (type) => error instanceof type,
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
