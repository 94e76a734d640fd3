import { Readable } from 'node:stream';
import type { ResponseShape } from '../call.types.js';
import { HttpInvalidReplyError } from '../http-client.errors.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import { parseJson } from './json.js';
import { redact } from './redact.js';
import { detailsOf } from './reply-error.js';
import { decodeText, isGarbled, JSON_TYPE, TEXT_TYPE } from './text.js';

export function invalidReply(
  request: HttpRequest,
  response: HttpResponse,
  why: string,
): HttpInvalidReplyError {
  const what = `gave an invalid reply: ${redact(why, request)}`;
  return new HttpInvalidReplyError(
    request.call,
    what,
    detailsOf(request, response),
  );
}

/** A handler, or a reply that has no body, may give bytes where a stream was asked for. */
export function asStream(body: HttpResponse['body']): Readable {
  return Buffer.isBuffer(body)
    ? Readable.from([body], { objectMode: false })
    : body;
}

/**
 * How a client that is typed by an OpenAPI contract reads a reply of this content type. `undefined`
 * leaves the choice to `parseBody`.
 */
export function declaredShape({
  status,
  headers,
}: HttpResponse): 'text' | 'bytes' | undefined {
  const type = headers['content-type'];
  if (!type || JSON_TYPE.test(type) || status === 204 || status === 205)
    return undefined;
  return TEXT_TYPE.test(type) ? 'text' : 'bytes';
}

/** The body of a successful reply as bytes, text or parsed JSON, whichever `shape` needs. */
export function parseBody(
  request: HttpRequest,
  response: HttpResponse,
  shape?: ResponseShape,
): unknown {
  const { body, headers } = response;
  if (shape === 'bytes' || !Buffer.isBuffer(body)) return body;
  if (body.length === 0) return shape === 'text' ? '' : undefined;
  const contentType = headers['content-type'];
  const refuse = (why: string): Error => invalidReply(request, response, why);
  const isAnyText = !shape && !JSON_TYPE.test(contentType ?? '');
  const text = decodeText(body, contentType);
  if (text === undefined || isGarbled(text, body, contentType)) {
    if (isAnyText) return body;
    throw refuse(
      text === undefined
        ? `the charset of "${contentType}" is not known`
        : "it is not valid in its charset. Take it with response: 'bytes'",
    );
  }
  if (shape === 'text' || isAnyText) return text;
  try {
    return text === '' ? undefined : parseJson(text);
  } catch {
    throw refuse(
      `it is not JSON (its content type is ${contentType ?? 'not given'})`,
    );
  }
}
