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

/** Whether the reply shows a temporary failure of the upstream. The breaker counts such replies. */
export function isUnwell({ status }: HttpResponse): boolean {
  return status === 408 || (status >= 500 && !isLastingStatus(status));
}

/** Whether the reply is worth a retry: a temporary failure of the upstream, or a rate limit. */
export function isPassingReply(response: HttpResponse): boolean {
  return isUnwell(response) || isRateLimit(response);
}

/**
 * Whether the error is worth a retry. Inside the pipeline, an error with a status can only come
 * from a token request. An `HttpRateLimitedError` without a status comes from the client's own
 * limits, and is not retried.
 */
export function isPassingError(error: unknown): error is HttpClientError {
  if (error instanceof HttpRateLimitedError) return error.status !== undefined;
  return [HttpNetworkError, HttpTimeoutError, HttpServerError].some(
    (type) => error instanceof type && error.retryable,
  );
}

/**
 * The details of an error for a call that the client's own breaker or limits hold back. If the
 * length of the wait is unknown, `retryAfterMs` is one second, so that callers do not retry in a
 * tight loop.
 */
export function heldBack(
  { sent }: HttpCall,
  retryAfterMs = 1000,
): HttpErrorDetails {
  return { retryAfterMs, unsent: sent.length === 0 };
}

/** The error for a call that would have to wait for `what` until `until`, if it may not wait that long. */
export function refusalToWait(
  call: HttpCall,
  what: string,
  until: number,
): HttpRateLimitedError | undefined {
  const waitMs = until - performance.now();
  const { maxWaitMs = Infinity } = call.policy;
  if (until < call.endsAt && waitMs <= maxWaitMs) return undefined;
  const when =
    until < call.endsAt ? `over ${maxWaitMs} ms away` : 'past the deadline';
  return new HttpRateLimitedError(
    call,
    `was not sent${call.sent.length > 0 ? ' again' : ''}: ${what} is ${when}`,
    heldBack(call, Math.max(1, Math.ceil(waitMs))),
  );
}
