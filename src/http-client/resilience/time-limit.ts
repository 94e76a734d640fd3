import { Cancellation } from '../../scope/index.js';
import {
  HttpCancelledError,
  HttpClientError,
  HttpTimeoutError,
} from '../http-client.errors.js';
import type {
  HttpCall,
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { heldBack } from './outcome.js';

/** The error for a call that was stopped for `reason`. */
export function stoppedBy(reason: unknown, call: HttpCall): HttpClientError {
  if (reason instanceof HttpTimeoutError) return reason;
  return reason instanceof HttpCancelledError
    ? reason
    : new HttpCancelledError(call, 'was cancelled', { cause: reason });
}

/**
 * Runs `next`, and rejects after `ms` or when the caller cancels, even if the inner steps ignore
 * the cancellation.
 */
function within(
  ms: number,
  limit: string,
  request: HttpRequest,
  next: HttpNext,
): Promise<HttpResponse> {
  const { call } = request;
  const cancellation = new Cancellation();
  return new Promise((resolve, reject) => {
    const stop = (reason: unknown): void => {
      const error = stoppedBy(reason, call);
      clearTimeout(timer);
      cancellation.cancel(error);
      reject(error);
    };
    const timer = setTimeout(() => {
      // A call that has made no attempt was waiting for the client's limits or for the pause after
      // a 429, so its error is `unsent`.
      const details = call.attempts === 0 ? heldBack(call) : undefined;
      stop(
        new HttpTimeoutError(call, `outran its ${limit} of ${ms} ms`, details),
      );
    }, ms);
    const unsubscribe = request.cancellation.subscribe(stop);
    if (cancellation.cancelled) return;
    const attempt = async (): Promise<void> => {
      try {
        resolve(
          await next({
            ...request,
            headers: { ...request.headers },
            cancellation,
          }),
        );
      } catch (error) {
        reject(error);
      }
      clearTimeout(timer);
      unsubscribe();
    };
    void attempt();
  });
}

/** Bounds the whole call: its wait for a turn, its attempts and the pauses between them. */
export const deadline: HttpHandler = {
  handle(request, next) {
    const { call } = request;
    call.endsAt = performance.now() + call.policy.deadlineMs;
    return within(call.policy.deadlineMs, 'deadline', request, next);
  },
};

/** Begins an attempt, on its own copy of the request, and bounds it. */
export const attemptTimeout: HttpHandler = {
  handle(request, next) {
    request.call.attempts++;
    return within(
      request.call.policy.attemptTimeoutMs,
      'attempt timeout',
      request,
      next,
    );
  },
};
