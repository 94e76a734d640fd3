import {
  constants,
  type ClientHttp2Session,
  type ClientHttp2Stream,
  type OutgoingHttpHeaders,
} from 'node:http2';
import { finished, Readable } from 'node:stream';
import { errors, type Dispatcher } from 'undici';
import { fieldOf, messageOf } from '../../common/index.js';
import type { HttpHeaders } from '../message.types.js';

/**
 * `refused`: the server has said that it did not process the request, which may be sent again.
 * `unanswered`: the caller gave up before the reply began.
 */
type Outcome = 'done' | 'refused' | 'unanswered';

export interface Peer {
  session: ClientHttp2Session;
  /** The last stream that the server may have processed, once a GOAWAY has said so. */
  lastStreamId: number;
}

/** One request on a stream of its own. It hands the reply to `handler`, and fails unless that is whole. */
export class Http2Stream {
  /**
   * Resets the stream. `stream.close` would first end the request's body, and the server could take
   * half an upload for a whole one.
   */
  private readonly reset = new AbortController();
  private stream?: ClientHttp2Stream;
  private silence?: NodeJS.Timeout;
  private state: 'waiting' | 'reading' | 'paused' | 'over' = 'waiting';
  /** Whether the server has sent all of its reply. */
  private isWhole = false;
  private resolve: (outcome: Outcome) => void;
  private reject: (error: Error) => void;

  constructor(
    private readonly options: Dispatcher.DispatchOptions,
    private readonly handler: Dispatcher.DispatchHandler,
    private readonly maxHeaderBytes: number,
  ) {}

  async send(peer: Peer): Promise<Outcome> {
    try {
      return await new Promise((resolve, reject) => {
        [this.resolve, this.reject] = [resolve, reject];
        this.handler.onConnect?.(() => this.abort());
        if (this.state !== 'over') this.open(peer);
      });
    } finally {
      const isRead = this.isWhole && this.state === 'over';
      this.state = 'over';
      clearTimeout(this.silence);
      const isUploaded = !this.options.body || this.stream?.writableFinished;
      if (!isRead || !isUploaded) this.reset.abort();
    }
  }

  private open(peer: Peer): void {
    const { body } = this.options;
    const stream = (this.stream = openStream(
      peer.session,
      this.options,
      this.reset.signal,
    ));
    const { id = 0 } = stream;
    sendBody(stream, body, this.reject);
    // Node's object of headers keeps only the first line of some, such as `Content-Encoding`.
    stream.on('response', (headers, _flags, lines: string[] = []) =>
      this.begin(Number(headers[':status']), toRaw(lines)),
    );
    stream.on('readable', () => this.deliver());
    onEndOfStream(stream, () => {
      this.isWhole = true;
      this.deliver();
    });
    finished(stream, { writable: false }, (error) => {
      // `rstCode` alone may be the code of a GOAWAY, which Node copies to the streams that it accepted.
      const isRefused =
        (error?.code === 'ERR_HTTP2_STREAM_ERROR' &&
          stream.rstCode === constants.NGHTTP2_REFUSED_STREAM) ||
        id > peer.lastStreamId;
      if (isRefused && this.state === 'waiting' && !(body instanceof Readable))
        return this.resolve('refused');
      const isCut = !error || error.code === 'ERR_STREAM_PREMATURE_CLOSE';
      this.reject(
        isCut ? new Error('The stream ended before its reply did') : error,
      );
    });
  }

  private begin(status: number, raw: Buffer[]): void {
    if (this.state === 'over') return;
    if (raw.reduce((sum, { length }) => sum + length, 0) >= this.maxHeaderBytes)
      return this.reject(new errors.HeadersOverflowError());
    const { bodyTimeout } = this.options;
    if (bodyTimeout) {
      this.silence = setTimeout(() => {
        if (this.state !== 'paused') this.reject(new errors.BodyTimeoutError());
      }, bodyTimeout);
    }
    const resume = (): void => {
      if (this.state === 'paused') this.state = 'reading';
      this.deliver();
    };
    this.state = 'reading';
    this.handler.onHeaders?.(status, raw, resume, '');
    this.deliver();
  }

  /**
   * Passes buffered chunks to the handler. Once the server has sent everything, this ignores a
   * pause, because a closing connection would drop the rest.
   */
  private deliver(): void {
    if (this.state !== 'over') this.silence?.refresh();
    while (
      this.state === 'reading' ||
      (this.state === 'paused' && this.isWhole)
    ) {
      const chunk: Buffer | null = this.stream?.read();
      if (chunk) {
        if (this.handler.onData?.(chunk) === false && this.state === 'reading')
          this.state = 'paused';
      } else if (this.isWhole) {
        this.state = 'over';
        this.handler.onComplete?.([]);
        this.resolve('done');
      } else return;
    }
  }

  private abort(): void {
    this.resolve(
      this.stream && this.state === 'waiting' ? 'unanswered' : 'done',
    );
    this.state = 'over';
    this.reset.abort();
  }
}

function openStream(
  session: ClientHttp2Session,
  { method, path, headers, body }: Dispatcher.DispatchOptions,
  signal: AbortSignal,
): ClientHttp2Stream {
  const { host, connection: _, ...others } = trimmed(headers as HttpHeaders);
  const all: OutgoingHttpHeaders = { ':method': method, ':path': path };
  if (host) all[':authority'] = host;
  if (typeof body === 'string' || body instanceof Uint8Array)
    all['content-length'] = Buffer.byteLength(body);
  else if (!body && ['POST', 'PUT', 'PATCH'].includes(method))
    all['content-length'] = 0;
  try {
    return session.request({ ...all, ...others }, { endStream: !body, signal });
  } catch (error) {
    // A header that HTTP/2 forbids.
    if (fieldOf(error, 'name') !== 'TypeError') throw error;
    throw new errors.InvalidArgumentError(messageOf(error));
  }
}

/** HTTP/1.1 ignores the spaces around a value. HTTP/2 forbids them, and a server may drop the header. */
function trimmed(headers: HttpHeaders): HttpHeaders {
  return Object.fromEntries(
    Object.entries(headers).map(([name, value]) => [
      name,
      String(value).replace(/^[ \t]+|(?<![ \t])[ \t]+$/g, ''),
    ]),
  );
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
  if (source.errored) return fail(source.errored); // while it waited for a connection
  source.on('error', fail).pipe(stream);
  stream.once('close', () => source.destroy());
}

/**
 * Calls `listener` when the server ends its reply with END_STREAM. The event `end` cannot tell
 * that, because Node also emits it for a reset with NO_ERROR. The only difference is that after a
 * reset, the stream is already closed when Node calls `push(null)`.
 */
function onEndOfStream(stream: ClientHttp2Stream, listener: () => void): void {
  const push = stream.push.bind(stream);
  stream.push = (chunk: Buffer | null) => {
    const wantsMore = push(chunk);
    if (chunk === null && !stream.closed && !stream.destroyed) listener();
    return wantsMore;
  };
}

/** Names and values in turn, without `:status`, as undici's handlers take them. */
function toRaw(lines: string[]): Buffer[] {
  return lines
    .filter((_, at) => !lines[at - (at % 2)].startsWith(':'))
    .map((text) => Buffer.from(text, 'latin1'));
}
