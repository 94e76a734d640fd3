import { Readable } from 'node:stream';
import { types } from 'node:util';
import type { RequestOptions } from '../call.types.js';
import type { HttpRequest } from '../http-handler.js';
import type { HttpHeaders } from '../message.types.js';
import { textOf } from './fields.js';
import {
  encodeMultipart,
  formTypeIn,
  formTypeOf,
  MULTIPART,
  toFormData,
  toUrlencoded,
  URLENCODED,
} from './form.js';
import { toJson } from './json.js';
import { isPackagedForm, onlyBytes, sourceOf, Upload } from './upload.js';

const BYTES = 'application/octet-stream';

/**
 * Encodes the call's `body` option into `request.body`, and sets a matching `Content-Type` unless
 * the request has one.
 */
export function setBody(
  request: HttpRequest,
  { body, styles }: RequestOptions,
): void {
  if (body === undefined) return;
  const { call, headers, cancellation } = request;
  const set = (content: HttpRequest['body'], contentType: string): void => {
    request.body = content;
    headers['content-type'] ??= contentType;
  };
  if (typeof body === 'string')
    return set(textOf(body, 'the body'), 'text/plain; charset=utf-8');
  if (types.isAnyArrayBuffer(body)) return set(new Uint8Array(body), BYTES);
  if (types.isUint8Array(body)) return set(body, BYTES);
  if (ArrayBuffer.isView(body))
    return set(
      new Uint8Array(body.buffer, body.byteOffset, body.byteLength),
      BYTES,
    );

  const source = sourceOf(body);
  if (source) {
    if (isPackagedForm(body)) delete headers['content-type']; // only the form's own type has the boundary
    return set(
      new Upload(source, call, cancellation),
      source.contentType || BYTES,
    );
  }
  const ownType = formTypeOf(body);
  const label = formTypeIn(headers['content-type']);
  // A `FormData` or `URLSearchParams` body stays a form even if the client sets another
  // `Content-Type` for all its calls.
  if (ownType && ownType !== label && !call.ownHeaders?.['content-type'])
    delete headers['content-type'];
  const formType = formTypeIn(headers['content-type']) ?? ownType;
  if (formType === URLENCODED) set(toUrlencoded(body, styles), URLENCODED);
  else if (formType === MULTIPART) request.body = toFormData(body, styles);
  else set(toJson(body), 'application/json');
}

/** Frees the file or socket behind the stream of a call that has failed. */
export function discard(body: HttpRequest['body']): void {
  if (body instanceof Readable) body.destroy();
}

/** A stream is used up by its first attempt. */
export function canResend({ body }: HttpRequest): boolean {
  return !(body instanceof Readable);
}

/** Whether the body is a stream that can no longer be sent even once. */
export function isSpoiled({ body }: HttpRequest): boolean {
  return body instanceof Readable && body.destroyed && !body.readableEnded;
}

export interface Wire {
  body?: string | Uint8Array | AsyncIterable<Uint8Array>;
  headers: HttpHeaders;
}

/**
 * The body and headers to write to the connection. Some servers ignore a body without
 * `Content-Length`, so the length is set whenever it is known.
 */
export function toWire({ body, headers }: HttpRequest): Wire | Promise<Wire> {
  if (body instanceof FormData) {
    const { content, contentType, length } = encodeMultipart(body);
    return {
      body: content,
      headers: {
        ...headers,
        'content-type': contentType,
        'content-length': String(length),
      },
    };
  }
  const bytes =
    body instanceof Readable && body.readableObjectMode
      ? onlyBytes(body)
      : body;
  if (!(body instanceof Upload) || !body.length)
    return { body: bytes, headers };
  return body.length.then((length) => ({
    body: bytes,
    headers:
      length === undefined
        ? headers
        : { 'content-length': String(length), ...headers },
  }));
}
