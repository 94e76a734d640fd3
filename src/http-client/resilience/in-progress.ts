import type { HttpRequest, HttpResponse } from '../http-handler.js';

const IN_PROGRESS =
  /in.progress|outstanding|key.in.use|(being|still) process|still running/i;

/**
 * Whether a 409 may mean only that the upstream is still working on an earlier request with the
 * same idempotency key. No standard header tells that from a real conflict, so in doubt it is taken
 * to be so: the caller then tries again later, instead of acting on a conflict that never was.
 *
 * @param mayStillRun Whether an earlier attempt of this call left and its result never came back,
 * or was itself told that a request is in progress.
 */
export function isInProgress(
  { call, headers: sent }: HttpRequest,
  { status, headers, body }: HttpResponse,
  mayStillRun: boolean,
): boolean {
  if (status !== 409 || !sent['idempotency-key']) return false;
  // The upstream has stored this reply as the result of the first request.
  if (headers['idempotent-replayed'] === 'true') return false;
  if (mayStillRun || 'retry-after' in headers) return true;
  const text = Buffer.isBuffer(body) ? body.toString('utf8', 0, 2000) : '';
  // On a first attempt, "in progress" alone may be about something else, such as another order.
  return (
    IN_PROGRESS.test(text) && (call.attempts > 1 || /idempoten/i.test(text))
  );
}

/**
 * Whether the status is a gateway's error, after which the server behind the gateway may still be
 * working on the request.
 */
export function hidesResult({ status }: HttpResponse): boolean {
  return status === 502 || status === 504 || status === 524;
}
