import { isUtf8 } from 'node:buffer';
import { types } from 'node:util';
import { HttpInvalidRequestError } from '../http-client.errors.js';
import type { HttpRequest } from '../http-handler.js';
import { JSON_TYPE, TEXT_TYPE } from '../reply/text.js';
import {
  formTypeOf,
  MULTIPART,
  toFormData,
  URLENCODED,
} from '../request/form.js';
import { sourceOf, Upload } from '../request/upload.js';

/** Gives `request` its body, and the `Content-Type` that the Fetch standard gives such a body. */
export function setFetchBody(
  request: HttpRequest,
  body: RequestInit['body'],
): void {
  if (body === undefined || body === null) return;
  const { call, method, headers, cancellation } = request;
  if (method === 'GET' || method === 'HEAD')
    throw new HttpInvalidRequestError(
      call,
      'was not sent: it cannot have a body',
    );
  const set = (content: HttpRequest['body'], type?: string): void => {
    request.body = content;
    if (type) headers['content-type'] ??= type;
  };
  // Bytes are copied, since the caller may reuse its buffer before a retry sends them.
  if (types.isAnyArrayBuffer(body)) return set(new Uint8Array(body).slice());
  if (ArrayBuffer.isView(body))
    return set(
      new Uint8Array(body.buffer, body.byteOffset, body.byteLength).slice(),
    );
  const form = formTypeOf(body);
  if (form === MULTIPART) return set(toFormData(body));
  const source = sourceOf(body);
  if (source)
    return set(new Upload(source, call, cancellation), source.contentType);
  // The standard turns anything else into text.
  set(
    `${body as string}`.toWellFormed(),
    `${form === URLENCODED ? form : 'text/plain'};charset=UTF-8`,
  );
}

/**
 * Returns the body of a `Request`. `Request.body` is always a stream, which could not be retried
 * and would have no length. So the body is read whole, unless the request really was made from a
 * stream. The Fetch standard offers one way to tell: copying a request into the mode `no-cors`
 * throws only if it was made from a stream.
 */
export async function bodyOf(request: Request): Promise<RequestInit['body']> {
  if (request.bodyUsed)
    throw new TypeError('The body of the Request has been used');
  let copy: Request;
  try {
    copy = new Request(request, { method: 'POST', mode: 'no-cors' });
  } catch {
    return request.body;
  }
  const bytes = Buffer.from(await copy.arrayBuffer());
  const type = request.headers.get('content-type') ?? '';
  // Handlers and mocks then see text as they do in any other call.
  const isText = JSON_TYPE.test(type) || TEXT_TYPE.test(type);
  return isText && isUtf8(bytes) ? bytes.toString() : bytes;
}
