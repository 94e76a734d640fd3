import {
  HttpNetworkError,
  HttpServerError,
  HttpTimeoutError,
  type HttpClientError,
} from '../http-client.errors.js';

/** A status that says the upstream is unwell or busy: worth a retry, and counted by the breaker. */
export function isPassingStatus(status: number): boolean {
  return status >= 500 || status === 429 || status === 408;
}

/** The same for an error. A server error is thrown here only by a call for a token. */
export function isPassingError(error: unknown): error is HttpClientError {
  return [HttpNetworkError, HttpTimeoutError, HttpServerError].some(
    (type) => error instanceof type,
  );
}
