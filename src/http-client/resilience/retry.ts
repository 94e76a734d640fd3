import { backoffDelay } from '../../common/index.js';
import { HttpClientError } from '../http-client.errors.js';
import type {
  HttpCall,
  HttpHandler,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { retryAfterMs } from '../reply/retry-after.js';
import { canResend, isSpoiled } from '../request/body.js';
import { hidesResult, isInProgress } from './in-progress.js';
import { isPassingError, isPassingReply } from './outcome.js';

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE']);

/** Repeats attempts that failed for a passing reason, where repeating can do no harm. */
export const retry: HttpHandler = {
  async handle(request, next) {
    const { call, cancellation } = request;
    let mayStillRun = false;
    let previous: HttpResponse | undefined;
    for (;;) {
      let waitMs: number | undefined;
      try {
        const response = (previous = await next(request));
        call.isInProgress = isInProgress(request, response, mayStillRun);
        if (
          (call.isInProgress || isPassingReply(response)) &&
          isRepeatable(request)
        )
          waitMs = nextWait(call, retryAfterMs(response));
        if (waitMs === undefined) return response;
        mayStillRun ||= call.isInProgress || hidesResult(response);
      } catch (error) {
        // `fetch` resolves for every status, also when the client's limits then stop the retry.
        if (call.asFetch && previous && isHeldBack(error)) return previous;
        // This attempt may have taken effect, so an earlier reply no longer tells what became of the call.
        previous = undefined;
        // An attempt that got no token or no connection is safe to repeat, whatever its method.
        const hasLeft = call.departure?.hasLeft ?? true;
        if (
          isPassingError(error) &&
          (hasLeft ? isRepeatable(request) : !isSpoiled(request))
        )
          waitMs = nextWait(call, error.retryAfterMs);
        if (waitMs === undefined) throw error;
        mayStillRun ||= hasLeft;
      }
      await cancellation.pause(waitMs);
      cancellation.throwIfCancelled();
    }
  },
};

/** Whether the request can be sent again without harm, even if it has taken effect. */
export function isRepeatable(request: HttpRequest): boolean {
  const { method, headers } = request;
  const idempotent = IDEMPOTENT.has(method) || !!headers['idempotency-key'];
  return idempotent && canResend(request);
}

/** Only the errors of the client's own breaker and limits say whether the call is unsent. */
function isHeldBack(error: unknown): boolean {
  return error instanceof HttpClientError && error.unsent !== undefined;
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
