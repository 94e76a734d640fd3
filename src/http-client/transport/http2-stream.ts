import {
  constants,
  type ClientHttp2Session,
  type ClientHttp2Stream,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
} from 'node:http2';
import { finished, Readable } from 'node:stream';
import { errors, type Dispatcher } from 'undici';
import { messageOf } from '../../common/index.js';
import type { Link } from './link.js';

/**
 * `refused`: the server has said that it did not process the request, which may be sent again.
 * `unanswered`: the caller gave up before the reply began.
 */
type Outcome = 'done' | 'refused' | 'unanswered';

/** Sends one request, and hands its reply to `handler`. Rejects unless the reply was whole. */
export function sendOnStream(
  session: ClientHttp2Session,
  options: Dispatcher.DispatchOptions,
  handler: Dispatcher.DispatchHandler,
  { maxHeaderBytes }: Link,
): Promise<Outcome> {
  // `close` on a stream would end its body first, and half an upload would pass for a whole one.
  const reset = new AbortController();
  let silence: NodeJS.Timeout | undefined;
  let uploaded = !options.body;
  let completed = false;

  return new Promise<Outcome>((resolve, reject) => {
    let waiting = false;
    let answered = false;
    let paused = false;
    /** Whether the server has sent all of its reply. */
    let whole = false;
    /** Whether the handler is to hear no more. */
    let over = false;
    handler.onConnect?.(() => {
      over = true;
      resolve(waiting && !answered ? 'unanswered' : 'done');
    });
    if (over) return;
    waiting = true;
    const stream = openStream(session, options, reset.signal);
    sendBody(stream, options.body, reject);
    stream.once('finish', () => (uploaded = true));

    // Once the reply is whole, the rest of it is taken at once: a closing connection would drop it.
    const deliver = (): void => {
      if (!answered) return;
      silence?.refresh();
      while (!over && (whole || !paused)) {
        const chunk: Buffer | null = stream.read();
        if (chunk) paused = handler.onData?.(chunk) === false;
        else return whole ? complete() : undefined;
      }
    };
    const complete = (): void => {
      over = completed = true;
      handler.onComplete?.([]);
      resolve('done');
    };
    const resume = (): void => {
      paused = false;
      deliver();
    };

    onEndOfStream(stream, () => {
      whole = true;
      deliver();
    });
    stream.on('readable', deliver).on('response', (headers) => {
      const raw = toRaw(headers);
      if (raw.reduce((sum, { length }) => sum + length, 0) >= maxHeaderBytes)
        return reject(new errors.HeadersOverflowError());
      if (over) return;
      answered = true;
      handler.onHeaders?.(Number(headers[':status']), raw, resume, '');
      if (options.bodyTimeout) {
        silence = setTimeout(
          () => paused || reject(new errors.BodyTimeoutError()),
          options.bodyTimeout,
        );
      }
      deliver();
    });
    finished(stream, { writable: false }, (error) => {
      const refused = stream.rstCode === constants.NGHTTP2_REFUSED_STREAM;
      if (refused && !answered && !(options.body instanceof Readable))
        return resolve('refused');
      const cut = !error || error.code === 'ERR_STREAM_PREMATURE_CLOSE';
      reject(cut ? new Error('The stream ended before its reply did') : error);
    });
  }).finally(() => {
    clearTimeout(silence);
    if (!completed || !uploaded) reset.abort();
  });
}

function openStream(
  session: ClientHttp2Session,
  { method, path, headers, body }: Dispatcher.DispatchOptions,
  signal: AbortSignal,
): ClientHttp2Stream {
  const { host, connection: _, ...others } = headers as OutgoingHttpHeaders;
  const all: OutgoingHttpHeaders = { ':method': method, ':path': path };
  if (host) all[':authority'] = host;
  if (typeof body === 'string' || body instanceof Uint8Array)
    all['content-length'] = Buffer.byteLength(body);
  else if (!body && /^P/.test(method)) all['content-length'] = 0;
  try {
    return session.request({ ...all, ...others }, { endStream: !body, signal });
  } catch (error) {
    // A header that HTTP/2 forbids.
    if (Object(error).name !== 'TypeError') throw error;
    throw new errors.InvalidArgumentError(messageOf(error));
  }
}

function sendBody(
  stream: ClientHttp2Stream,
  body: Dispatcher.DispatchOptions['body'],
  fail: (error: Error) => void,
): void {
  if (!body) return;
  if (typeof body === 'string' || ArrayBuffer.isView(body))
    return void stream.end(body);
  const source = body instanceof Readable ? body : Readable.from(body);
  source.on('error', fail).pipe(stream);
  stream.once('close', () => source.destroy());
}

/**
 * Calls `listener` when the server ends its reply with END_STREAM. Node emits `end` for a reset
 * with NO_ERROR too. The one difference is that the stream has closed by the time it is told.
 */
function onEndOfStream(stream: ClientHttp2Stream, listener: () => void): void {
  const push = stream.push.bind(stream);
  stream.push = (chunk: Buffer | null) => {
    const wantsMore = push(chunk);
    if (chunk === null && !stream.closed && !stream.destroyed) listener();
    return wantsMore;
  };
}

/** Names and values in turn, as undici's handlers take them. */
function toRaw(headers: IncomingHttpHeaders): Buffer[] {
  return Object.entries(headers)
    .filter(([name]) => !name.startsWith(':'))
    .flatMap(([name, values = []]) =>
      [values].flat().flatMap((value) => [name, value]),
    )
    .map((text) => Buffer.from(text, 'latin1'));
}
