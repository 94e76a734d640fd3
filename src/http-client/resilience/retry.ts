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

/** Retries an attempt after a temporary failure, if sending the request again can do no harm. */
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
        // `fetch` must resolve for every status. So if the breaker or a limit stops the retry,
        // return the previous attempt's reply.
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

/**
 * Whether the client's own breaker or limits raised the error. Only their errors have `unsent`,
 * whether true or false.
 */
function isHeldBack(error: unknown): boolean {
  return error instanceof HttpClientError && error.unsent !== undefined;
}

/**
 * The wait before the next attempt. `undefined` if the retries are used up, if the upstream asks
 * for more than `maxWaitMs`, or if the wait would outlast the deadline.
 */
function nextWait(call: HttpCall, askedMs = 0): number | undefined {
  if (call.attempts > call.policy.retry.retries) return undefined;
  if (askedMs > (call.policy.maxWaitMs ?? Infinity)) return undefined;
  const waitMs = Math.max(
    askedMs,
    backoffDelay(call.policy.retry, call.attempts),
  );
  return performance.now() + waitMs < call.endsAt ? waitMs : undefined;
}
