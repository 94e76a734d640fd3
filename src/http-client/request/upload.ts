import { fstat, ReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { IncomingMessage } from 'node:http';
import {
  finished,
  PassThrough,
  pipeline,
  Readable,
  Transform,
  type Stream,
} from 'node:stream';
import { promisify } from 'node:util';
import { errors } from 'undici';
import { messageOf } from '../../common/index.js';
import { ambient, type Cancellation } from '../../scope/index.js';
import { HttpCancelledError } from '../http-client.errors.js';
import type { HttpCall } from '../http-handler.js';
import { CallersStream } from '../transport/callers-stream.js';
import { Download } from '../transport/download.js';
import { isBlob } from './form.js';

/** A form of the package form-data, which is a stream of the oldest kind. */
interface PackagedForm extends Stream {
  getBoundary(): string;
  getLength(done: (error: Error | null, length: number) => void): void;
}

/** What a file's stream has, beyond its type. */
interface FileRange {
  fd: number;
  start?: number;
  end?: number;
}

/** A body that is read as it is sent. */
export interface Source {
  stream: Readable;
  contentType?: string;
  /** Never rejects. `undefined` when only reading the stream would tell. */
  length?: Promise<number | undefined>;
}

export function isPackagedForm(body: unknown): body is PackagedForm {
  return typeof Object(body).getBoundary === 'function';
}

/** `undefined` for a body that is no stream. */
export function sourceOf(body: unknown): Source | undefined {
  if (isPackagedForm(body)) {
    const stream = new PassThrough();
    const length = new Promise<number | undefined>((resolve) =>
      body.getLength((error, bytes) => resolve(error ? undefined : bytes)),
    );
    body.on('error', (error) => stream.destroy(error)).pipe(stream);
    const contentType = `multipart/form-data; boundary=${body.getBoundary()}`;
    return { stream, contentType, length };
  }
  if (body instanceof Readable) return { stream: body, length: lengthOf(body) };
  if (isBlob(body)) {
    const stream = Readable.from(body.stream());
    return {
      stream,
      contentType: body.type,
      length: Promise.resolve(body.size),
    };
  }
  if (Symbol.asyncIterator in Object(body))
    return {
      stream: Readable.from(body as AsyncIterable<unknown>, {
        objectMode: false,
      }),
    };
  return undefined;
}

/** The check reads ahead, so an attempt after one that never left must go on with the same one. */
const checks = new WeakMap<Readable, Readable>();

/** Writing anything else to a connection is a network error at best, and with HTTP/2 ends the process. */
export function onlyBytes(source: Readable): Readable {
  const existing = checks.get(source);
  if (existing) return existing;
  const checked = new Transform({
    writableObjectMode: true,
    writableHighWaterMark: 1,
    transform(chunk: unknown, _encoding, done) {
      if (typeof chunk === 'string' || ArrayBuffer.isView(chunk))
        return done(null, chunk);
      const fault = 'its body must be a stream of bytes or text';
      done(new errors.InvalidArgumentError(fault));
    },
  });
  checks.set(source, checked);
  return pipeline(source, checked, () => {});
}

/** The length of a file, or of a message that is passed on, if nothing has been read of it yet. */
async function lengthOf(stream: Readable): Promise<number | undefined> {
  if (stream.readableDidRead || stream.readableEncoding) return undefined;
  if (stream instanceof IncomingMessage || stream instanceof Download)
    return Number(stream.headers['content-length']) || undefined;
  if (!(stream instanceof ReadStream)) return undefined;
  const { start, end = Infinity, fd } = stream as ReadStream & FileRange;
  // A file that was open already is read from wherever it was left, which nothing tells.
  if (!stream.path && start === undefined) return undefined;
  const file = stream.path ? stat(stream.path) : promisify(fstat)(fd);
  // A missing file fails the stream itself. Pipes, and the files that the system makes up, say 0.
  const { size } = await file.catch(() => ({ size: 0 }));
  return size ? Math.max(0, Math.min(size, end + 1) - (start ?? 0)) : undefined;
}

/**
 * The stream that is sent in place of a source, which closes with it. A failure of the source is
 * not the upstream's, so it cancels the call and the breaker does not count it. The length is kept
 * here and not in a header, so that it leaves with the body when a handler replaces that.
 */
export class Upload extends CallersStream {
  readonly length: Source['length'];

  constructor(
    { stream, length }: Source,
    call: HttpCall,
    cancellation: Cancellation,
  ) {
    super(ambient(), stream.readableObjectMode);
    this.length = length;
    finished(stream, { writable: false }, (cause) => {
      if (!cause || this.destroyed) return;
      const what = `was cancelled: its body failed: ${messageOf(cause)}`;
      cancellation.cancel(new HttpCancelledError(call, what, { cause }));
    });
    pipeline(stream, this, () => {});
  }
}
