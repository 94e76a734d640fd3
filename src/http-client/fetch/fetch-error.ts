import type { HttpException } from '@nestjs/common';
import type { ErrorHints } from '../../common/index.js';
import {
  HttpClientError,
  HttpNetworkError,
  HttpRateLimitedError,
  HttpTimeoutError,
} from '../http-client.errors.js';

/**
 * The `TypeError` that `fetch` rejects with. Its cause is the client's error, and it copies the
 * fields by which tasks decide on a retry.
 */
class FetchError extends TypeError implements ErrorHints {
  readonly retryable: boolean;
  readonly retryAfterMs?: number;
  readonly unsent?: boolean;
  readonly holdsWhenWrapped = true;

  constructor(override readonly cause: HttpClientError) {
    // Libraries recognise a network failure by the exact message "fetch failed".
    super(cause instanceof HttpNetworkError ? 'fetch failed' : cause.message);
    this.retryable = cause.retryable;
    this.retryAfterMs = cause.retryAfterMs;
    this.unsent = cause.unsent;
  }

  toHttpException(): HttpException {
    return this.cause.toHttpException();
  }
}

/** What `fetch` rejects with for `error`. The errors of handlers and token providers pass unchanged. */
export function fetchError(error: unknown): unknown {
  if (!(error instanceof HttpClientError)) return error;
  if (!(error instanceof HttpTimeoutError && error.unsent))
    return new FetchError(error);
  // OpenAI's SDK replaces an error that mentions a timeout with its own, which would lose `unsent`.
  const { retryAfterMs, unsent } = error;
  const what = 'was not sent: its turn did not come before the deadline';
  return new FetchError(
    new HttpRateLimitedError(error, what, { retryAfterMs, unsent }),
  );
}
