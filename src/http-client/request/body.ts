import { finished, PassThrough, pipeline, Readable } from 'node:stream';
import { types } from 'node:util';
import { messageOf } from '../../common/index.js';
import type { Cancellation } from '../../scope/index.js';
import { HttpCancelledError } from '../http-client.errors.js';
import type { HttpCall, HttpRequest } from '../http-handler.js';

/** The body as it travels through the pipeline, and the content type that goes with it by default. */
export function encodeBody(
  body: unknown,
): [body: HttpRequest['body'], contentType?: string] {
  if (body === undefined) return [undefined];
  if (typeof body === 'string') return [body, 'text/plain; charset=utf-8'];
  if (body instanceof URLSearchParams)
    return [body.toString(), 'application/x-www-form-urlencoded'];
  if (body instanceof FormData) return [body]; // each attempt has a boundary of its own
  if (types.isUint8Array(body) || body instanceof Readable)
    return [body, 'application/octet-stream'];
  if (types.isAnyArrayBuffer(body)) return encodeBody(new Uint8Array(body));
  if (body instanceof Blob)
    return [
      Readable.from(body.stream()),
      body.type || 'application/octet-stream',
    ];
  if (isAsyncIterable(body))
    return encodeBody(Readable.from(body, { objectMode: false }));
  return [JSON.stringify(body), 'application/json'];
}

/**
 * The stream to send in place of `source`, which closes with it. A failure of the source is not the
 * upstream's, so it cancels the call and the breaker does not count it.
 */
export function relay(
  source: Readable,
  call: HttpCall,
  cancellation: Cancellation,
): Readable {
  const outgoing = new PassThrough({ objectMode: source.readableObjectMode });
  finished(source, { writable: false }, (cause) => {
    if (!cause || outgoing.destroyed) return;
    const what = `was cancelled: its body failed: ${messageOf(cause)}`;
    cancellation.cancel(new HttpCancelledError(call, what, { cause }));
  });
  return pipeline(source, outgoing, () => {});
}

/** Frees the file or socket behind the stream of a call that has failed. */
export function discard(body: HttpRequest['body']): void {
  if (body instanceof Readable) body.destroy();
}

/** A stream is used up by its first attempt. */
export function canResend({ body }: HttpRequest): boolean {
  return !(body instanceof Readable);
}

/** Turns multipart fields into a stream, so that a file among them is never read whole. */
export function toWire({ body, headers }: HttpRequest): {
  body?: string | Uint8Array | Readable;
  headers: HttpRequest['headers'];
} {
  if (!(body instanceof FormData)) return { body, headers };
  const encoded = new Response(body);
  return {
    body: Readable.from(encoded.body ?? [], { objectMode: false }),
    headers: {
      ...headers,
      'content-type': String(encoded.headers.get('content-type')),
    },
  };
}

function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return Symbol.asyncIterator in Object(value);
}
