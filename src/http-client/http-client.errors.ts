import { HttpException, HttpStatus } from '@nestjs/common';
import type { ErrorHints } from '../common/index.js';
import type { HttpHeaders, HttpMethod } from './message.types.js';

/** The fields that an error copies from its call. An `HttpCall` has them all. */
type FailedCall = Pick<
  HttpClientError,
  'client' | 'method' | 'route' | 'origin' | 'attempts'
>;

export interface HttpErrorDetails {
  status?: number;
  headers?: HttpHeaders;
  body?: string;
  json?: unknown;
  problem?: Record<string, unknown>;
  retryAfterMs?: number;
  unsent?: boolean;
  /** `false` for a permanent failure whose class is usually temporary, such as a 501. */
  retryable?: boolean;
  cause?: unknown;
}

/** A failed call. It holds no path, query or secret of the request, so it is safe to log and to store. */
export class HttpClientError extends Error implements ErrorHints {
  readonly client: string;
  readonly method: HttpMethod;
  /** The path as it was written, such as `/todos/{id}`. */
  readonly route: string;
  /** Where the call went, if its client has many hosts. */
  readonly origin?: string;
  readonly attempts: number;
  /** The upstream's status, if it answered. */
  readonly status?: number;
  /** The reply's headers, without cookies and credentials. */
  readonly headers?: HttpHeaders;
  /** The first 2,000 characters of the reply, with the request's secrets redacted. */
  readonly body?: string;
  /** The parsed reply, if it was JSON and its status was not 2xx. Secrets are redacted here too. */
  readonly json?: unknown;
  /** The parsed reply, if it was `application/problem+json`. */
  readonly problem?: Record<string, unknown>;
  /** From `Retry-After` or `RateLimit-Reset`, or how long the breaker stays open. A task's next attempt waits for it. */
  readonly retryAfterMs?: number;
  /**
   * `true` if the breaker or the client's limits held the call back before anything was sent. A
   * task then waits without using an attempt.
   */
  readonly unsent?: boolean;
  /**
   * Whether the same call may succeed later. A task that throws an error with `false` fails at
   * once.
   */
  readonly retryable: boolean;
  /** Whether the errors of this class are `retryable`, unless their details say otherwise. */
  protected static readonly mayPass: boolean = false;
  protected readonly gatewayStatus: HttpStatus = HttpStatus.BAD_GATEWAY;

  constructor(call: FailedCall, what: string, details: HttpErrorDetails = {}) {
    const { cause, retryable = new.target.mayPass, ...rest } = details;
    super(
      `${call.client}: ${call.method} ${call.route} ${what}${call.origin ? ` (at ${call.origin})` : ''}`,
      cause ? { cause } : undefined,
    );
    this.name = new.target.name;
    this.client = call.client;
    this.method = call.method;
    this.route = call.route;
    this.origin = call.origin;
    this.attempts = call.attempts;
    this.retryable = retryable;
    Object.assign(this, rest);
  }

  /**
   * 502, 503 or 504 with a fixed text, since this application's callers must not see the upstream's
   * status or reply.
   */
  toHttpException(): HttpException {
    return new HttpException(
      `A call to ${this.client} failed (${this.name}).`,
      this.gatewayStatus,
    );
  }
}

/** The call was refused before it was sent: a path, parameter, header or body is not valid. */
export class HttpInvalidRequestError extends HttpClientError {}

/** 400 or 422. */
export class HttpBadRequestError extends HttpClientError {}

/** 401. */
export class HttpUnauthorizedError extends HttpClientError {}

/** 403, unless it is a rate limit. */
export class HttpForbiddenError extends HttpClientError {}

/** 404. */
export class HttpNotFoundError extends HttpClientError {}

/** 409, unless it is an `HttpInProgressError`. */
export class HttpConflictError extends HttpClientError {}

/** The reply is not what was asked for, is too large, or leads where the client may not follow. */
export class HttpInvalidReplyError extends HttpClientError {}

/** 429, a 403 that says to come back later, or one of the client's own limits. */
export class HttpRateLimitedError extends HttpClientError {
  protected static override readonly mayPass = true;
  protected override readonly gatewayStatus = HttpStatus.SERVICE_UNAVAILABLE;
}

/** A 409 that may only mean that an earlier request with the same idempotency key is still running. */
export class HttpInProgressError extends HttpClientError {
  protected static override readonly mayPass = true;
  protected override readonly gatewayStatus = HttpStatus.SERVICE_UNAVAILABLE;
}

/** 5xx, or an `error` event in a stream. It is not `retryable` for 501 and 505. */
export class HttpServerError extends HttpClientError {
  protected static override readonly mayPass = true;
}

/** 408, the attempt timeout or the deadline. */
export class HttpTimeoutError extends HttpClientError {
  protected static override readonly mayPass = true;
  protected override readonly gatewayStatus = HttpStatus.GATEWAY_TIMEOUT;
}

/** The call's signal, or that of its request or task, aborted. `cause` is the signal's reason. */
export class HttpCancelledError extends HttpClientError {
  protected static override readonly mayPass = true;
  protected override readonly gatewayStatus = HttpStatus.SERVICE_UNAVAILABLE;
}

/**
 * No connection, or one that broke before the reply was complete. A permanent refusal by TLS or a
 * proxy is not `retryable`.
 */
export class HttpNetworkError extends HttpClientError {
  protected static override readonly mayPass = true;
}

/** The circuit breaker is open, so nothing more was sent. `cause` is the failure that opened it. */
export class HttpCircuitOpenError extends HttpClientError {
  protected static override readonly mayPass = true;
  protected override readonly gatewayStatus = HttpStatus.SERVICE_UNAVAILABLE;
}

const BY_STATUS: Record<number, typeof HttpClientError> = {
  400: HttpBadRequestError,
  401: HttpUnauthorizedError,
  403: HttpForbiddenError,
  404: HttpNotFoundError,
  408: HttpTimeoutError,
  409: HttpConflictError,
  422: HttpBadRequestError,
  429: HttpRateLimitedError,
};

/** 501 and 505 say that the server lacks the method or the protocol, which no retry changes. */
export function isLastingStatus(status: number): boolean {
  return status === 501 || status === 505;
}

export function errorClassOf(status: number): typeof HttpClientError {
  return status >= 500
    ? HttpServerError
    : (BY_STATUS[status] ?? HttpClientError);
}
