import {
  errorClassOf,
  HttpInProgressError,
  HttpRateLimitedError,
  isLastingStatus,
  type HttpClientError,
  type HttpErrorDetails,
} from '../http-client.errors.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import { parseJson } from './json.js';
import { Redactor } from './redact.js';
import { isRateLimit, retryAfterMs } from './retry-after.js';
import { decodeText, JSON_TYPE } from './text.js';

const EXCERPT_LENGTH = 2000;
/** How much of a failed reply is read. The rest is not waited for. */
export const MAX_ERROR_BYTES = 64 * 1024;

/** The error for a reply with any status but 2xx. */
export function replyError(
  request: HttpRequest,
  response: HttpResponse,
): HttpClientError {
  const { status } = response;
  const { call } = request;
  const details = detailsOf(request, response);
  if (status === 409 && call.isInProgress)
    return new HttpInProgressError(
      call,
      'answered 409, and an earlier request with its idempotency key may still be running',
      details,
    );
  if (isLastingStatus(status)) details.retryable = false;
  const type = isRateLimit(response)
    ? HttpRateLimitedError
    : errorClassOf(status);
  return new type(call, `answered ${status}`, details);
}

/** What an error may keep of a reply. */
export function detailsOf(
  request: HttpRequest,
  response: HttpResponse,
): HttpErrorDetails {
  const { status, headers, body } = response;
  const contentType = headers['content-type'] ?? '';
  const bytes = Buffer.isBuffer(body)
    ? body.subarray(0, MAX_ERROR_BYTES)
    : Buffer.alloc(0);
  const text = decodeText(bytes, contentType) ?? '';
  const redactor = new Redactor(request, text);
  const isProblem = /problem\+json/i.test(contentType);
  const json =
    isProblem || (status >= 300 && JSON_TYPE.test(contentType))
      ? redactor.json(tryJson(text))
      : undefined;
  return {
    status,
    headers: redactor.headers(headers),
    // Redact before cutting, so that the cut cannot leave half a secret.
    body: redactor.text(text).slice(0, EXCERPT_LENGTH).toWellFormed(),
    json,
    problem: isProblem && json !== undefined ? { ...Object(json) } : undefined,
    retryAfterMs: retryAfterMs(response),
  };
}

function tryJson(text: string): unknown {
  try {
    return parseJson(text);
  } catch {
    return undefined;
  }
}
