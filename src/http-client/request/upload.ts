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
import { fieldOf, messageOf } from '../../common/index.js';
import { ambient, type Cancellation } from '../../scope/index.js';
import { HttpCancelledError } from '../http-client.errors.js';
import type { HttpCall } from '../http-handler.js';
import { CallersStream } from '../transport/callers-stream.js';
import { Download } from '../transport/download.js';
import { isBlob } from './form.js';

/** A form from the package form-data. It is a legacy `Stream`, and not a `Readable`. */
interface PackagedForm extends Stream {
  getBoundary(): string;
  getLength(done: (error: Error | null, length: number) => void): void;
}

/** The fields of `fs.ReadStream` that its type declaration leaves out. */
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
  return typeof fieldOf(body, 'getBoundary') === 'function';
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

/**
 * The checking stream of each source. It buffers chunks from the source, so the retry of an attempt
 * that was never sent must reuse it, or those chunks would be lost.
 */
const checks = new WeakMap<Readable, Readable>();

/**
 * Wraps a stream in object mode, and fails it at a chunk that is neither bytes nor text. Writing
 * such a chunk to a connection would be a network error at best, and with HTTP/2 would end the
 * process.
 */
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
  // A file that was already open is read from its current position, which cannot be queried.
  if (!stream.path && start === undefined) return undefined;
  const file = stream.path ? stat(stream.path) : promisify(fstat)(fd);
  // For a missing file, the stream reports the error. Pipes and virtual files have the size 0,
  // which means unknown here.
  const { size } = await file.catch(() => ({ size: 0 }));
  return size ? Math.max(0, Math.min(size, end + 1) - (start ?? 0)) : undefined;
}

/**
 * Wraps the stream of a request's body. Destroying the upload also destroys that source. If the
 * source fails, the upstream is not at fault, so the call is cancelled and the breaker does not
 * count it. The length is kept here and not in a header, so that no stale `Content-Length` remains
 * when a handler replaces the body.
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
