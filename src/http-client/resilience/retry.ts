import { backoffDelay } from '../../common/index.js';
import type { HttpHandler, HttpRequest } from '../http-handler.js';
import { retryAfterMs } from '../reply/reply-error.js';
import { canResend } from '../request/body.js';
import { isPassingError, isPassingStatus } from './outcome.js';

/** Repeats attempts that failed for a passing reason, where repeating can do no harm. */
export const retry: HttpHandler = {
  async handle(request, next) {
    for (;;) {
      let waitMs: number | undefined;
      try {
        const response = await next(request);
        if (isPassingStatus(response.status))
          waitMs = nextWait(request, retryAfterMs(response.headers));
        if (waitMs === undefined) return response;
      } catch (error) {
        if (isPassingError(error))
          waitMs = nextWait(request, error.retryAfterMs);
        if (waitMs === undefined) throw error;
      }
      await request.cancellation.pause(waitMs);
      request.cancellation.throwIfCancelled();
    }
  },
};

/** `undefined` when there is to be no further attempt. A wait that would outlast the deadline is not begun. */
function nextWait(request: HttpRequest, askedMs = 0): number | undefined {
  const { call, method, headers } = request;
  const idempotent =
    (method !== 'POST' && method !== 'PATCH') || 'idempotency-key' in headers;
  if (
    !idempotent ||
    !canResend(request) ||
    call.attempts > call.policy.retry.retries
  )
    return undefined;
  const waitMs = Math.max(
    askedMs,
    backoffDelay(call.policy.retry, call.attempts),
  );
  return performance.now() + waitMs < call.endsAt ? waitMs : undefined;
}
