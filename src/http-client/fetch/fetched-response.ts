import { STATUS_CODES } from 'node:http';
import type { Readable } from 'node:stream';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import { Download } from '../transport/download.js';

const WITHOUT_BODY = new Set([204, 205, 304]);
/**
 * How much of a body is read ahead. A shorter body therefore frees its connection even if nobody
 * reads it.
 */
const READ_AHEAD_BYTES = 64 * 1024;

/**
 * Closes a longer body that nobody reads once its stream is garbage collected, as the global
 * `fetch` does.
 */
const abandoned = new FinalizationRegistry<Readable>((body) => body.destroy());

type Explain = (error: unknown) => unknown;

/** @param explain Gives the error with which the body's stream fails. */
export function toResponse(
  request: HttpRequest,
  { status, headers, cookies, body, url }: HttpResponse,
  explain: Explain,
): Response {
  const hasBody = request.method !== 'HEAD' && !WITHOUT_BODY.has(status);
  if (!hasBody && !Buffer.isBuffer(body)) body.destroy();
  const response = new Response(hasBody ? toBody(body, explain) : null, {
    // The constructor refuses a status such as 999, which some servers send.
    status: Math.min(status, 599),
    statusText: STATUS_CODES[status],
  });
  const target = response.headers;
  for (const name in headers)
    if (name !== 'set-cookie' || !cookies) target.append(name, headers[name]);
  for (const cookie of cookies ?? []) target.append('set-cookie', cookie);
  return withFields(response, {
    status: { value: status },
    type: { value: 'basic' },
    url: { value: (url ?? request.url).href.split('#', 1)[0] },
    redirected: { value: url !== undefined },
  });
}

/** Sets the fields that the constructor does not take, also on every clone. */
function withFields(
  response: Response,
  fields: PropertyDescriptorMap,
): Response {
  const clone = (): Response =>
    withFields(Response.prototype.clone.call(response), fields);
  return Object.defineProperties(response, {
    ...fields,
    clone: { value: clone, configurable: true, writable: true },
  });
}

function toBody(
  body: HttpResponse['body'],
  explain: Explain,
): Uint8Array | ReadableStream<Uint8Array> {
  if (Buffer.isBuffer(body)) return body;
  const whole = body instanceof Download && body.takeIfWhole();
  if (whole) return whole;
  const stream = toWebStream(body, explain);
  abandoned.register(stream, body);
  return stream;
}

/**
 * With `Readable.toWeb`, the connection would keep a reference to the web stream, which could then
 * never be garbage collected.
 */
function toWebStream(
  body: Readable,
  explain: Explain,
): ReadableStream<Uint8Array> {
  const chunks: AsyncIterator<Buffer, undefined> = body[Symbol.asyncIterator]();
  return new ReadableStream(
    {
      type: 'bytes',
      async pull(controller) {
        const { done, value } = await chunks.next().catch((error: unknown) => {
          throw explain(error);
        });
        // A copy, since the stream takes over the memory behind a chunk, which other buffers share.
        if (!done) return controller.enqueue(new Uint8Array(value));
        controller.close();
        controller.byobRequest?.respond(0);
      },
      cancel: () => void body.destroy(),
    },
    { highWaterMark: READ_AHEAD_BYTES },
  );
}
