import type { Backoff } from '../../common/index.js';
import type { HttpClientError } from '../http-client.errors.js';

/** The resilience settings that one call may override. */
export interface CallResilience {
  /** For the whole call, waits and retries included. */
  deadlineMs?: number;
  attemptTimeoutMs?: number;
  /**
   * The longest wait for a rate limit, whether it is the client's own or the upstream's `Retry-After`. A call
   * that would wait longer fails at once, so that a task gives up its worker slot. By default only the deadline applies.
   */
  maxWaitMs?: number;
  /** `retries` counts the attempts after the first. */
  retry?: false | Partial<Backoff & { retries: number }>;
  /**
   * Gives a substitute reply when the call fails with a `retryable` error other than a
   * cancellation. It is validated like a real reply.
   */
  fallback?: (error: HttpClientError) => unknown;
}

/** At most `max` attempts in any `perMs`. Further ones wait. */
export interface RateLimitOptions {
  max: number;
  perMs: number;
  /** Counts all the application's processes together, in its database. By default each counts alone. */
  shared?: boolean;
  /** `'client'` counts all partitions and origins together. By default each has a limit of its own. */
  per?: 'partition' | 'client';
}

export interface Resilience extends CallResilience {
  /** Calls at once, and calls that may wait for their turn. */
  concurrency?: false | { max?: number; queue?: number };
  /** Opens when `failures` of the last `window` attempts failed, however long ago they were. */
  breaker?: false | { failures?: number; window?: number; openMs?: number };
  /** With several limits, an attempt waits until each of them allows it. */
  rateLimit?: false | RateLimitOptions | readonly RateLimitOptions[];
}

/** The resilience settings of one call, with all defaults filled in. */
export interface CallPolicy {
  deadlineMs: number;
  attemptTimeoutMs: number;
  maxWaitMs?: number;
  retry: Backoff & { retries: number };
  fallback?: CallResilience['fallback'];
}
