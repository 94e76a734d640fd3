import { backoffDelay } from '../../common/index.js';
import type { HttpCall, HttpHandler, HttpRequest } from '../http-handler.js';
import { retryAfterMs } from '../reply/retry-after.js';
import { canResend } from '../request/body.js';
import { isPassingError, isPassingReply } from './outcome.js';

/** Repeats attempts that failed for a passing reason, where repeating can do no harm. */
export const retry: HttpHandler = {
  async handle(request, next) {
    const { call, cancellation } = request;
    for (;;) {
      let waitMs: number | undefined;
      try {
        const response = await next(request);
        if (isPassingReply(response) && isRepeatable(request))
          waitMs = nextWait(call, retryAfterMs(response));
        if (waitMs === undefined) return response;
      } catch (error) {
        // What has not left yet, as when it got no token, is safe to try again whatever it is.
        if (
          isPassingError(error) &&
          (call.sent.length === 0 || isRepeatable(request))
        )
          waitMs = nextWait(call, error.retryAfterMs);
        if (waitMs === undefined) throw error;
      }
      await cancellation.pause(waitMs);
      cancellation.throwIfCancelled();
    }
  },
};

function isRepeatable(request: HttpRequest): boolean {
  const { method, headers } = request;
  const idempotent =
    (method !== 'POST' && method !== 'PATCH') || 'idempotency-key' in headers;
  return idempotent && canResend(request);
}

/** `undefined` when there is to be no further attempt. A wait that would outlast the deadline is not begun. */
function nextWait(call: HttpCall, askedMs = 0): number | undefined {
  if (call.attempts > call.policy.retry.retries) return undefined;
  const waitMs = Math.max(
    askedMs,
    backoffDelay(call.policy.retry, call.attempts),
  );
  return performance.now() + waitMs < call.endsAt ? waitMs : undefined;
}
