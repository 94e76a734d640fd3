import type { HttpErrorDetails } from '../http-client.errors.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import type { HttpHeaders } from '../message.types.js';
import { redact } from './redact.js';
import { decodeText } from './text.js';

const EXCERPT_LENGTH = 2000;
/** How much of a failed reply is read. The rest is not waited for. */
export const MAX_ERROR_BYTES = 64 * 1024;

/** What an error may keep of a reply. */
export function detailsOf(
  request: HttpRequest,
  { status, headers, body }: HttpResponse,
): HttpErrorDetails {
  const contentType = headers['content-type'];
  const bytes = Buffer.isBuffer(body)
    ? body.subarray(0, MAX_ERROR_BYTES)
    : Buffer.alloc(0);
  // Struck before it is cut, so that the cut cannot leave half a secret.
  const text = redact(decodeText(bytes, contentType) ?? '', request);
  return {
    status,
    body: text.slice(0, EXCERPT_LENGTH).toWellFormed(),
    problem: contentType?.includes('problem+json')
      ? parseProblem(text)
      : undefined,
    retryAfterMs: retryAfterMs(headers),
  };
}

/** `Retry-After`, given in seconds or as a date. */
export function retryAfterMs(headers: HttpHeaders): number | undefined {
  const value = headers['retry-after']?.trim() ?? '';
  if (/^\d+(\.\d+)?$/.test(value)) return Math.ceil(Number(value) * 1000);
  return /^[a-z]{3}/i.test(value) && Date.parse(value)
    ? Math.max(0, Date.parse(value) - Date.now())
    : undefined;
}

function parseProblem(text: string): Record<string, unknown> | undefined {
  try {
    return { ...JSON.parse(text) };
  } catch {
    return undefined;
  }
}
