import type { IncomingHttpHeaders } from 'node:http';
import { Readable, type Duplex } from 'node:stream';
import type { Dispatcher } from 'undici';
import { ambient, detached } from '../../scope/index.js';
import { HttpInvalidReplyError } from '../http-client.errors.js';
import type { Departure, HttpRequest, HttpResponse } from '../http-handler.js';
import type { HttpHeaders } from '../message.types.js';
import { redact } from '../reply/redact.js';
import { MAX_ERROR_BYTES } from '../reply/reply-error.js';
import {
  contentCodingsOf,
  Decoder,
  MAX_CODINGS,
  transferCodingsOf,
} from './decompress.js';
import { Download } from './download.js';
import { isPartOfBytes } from './partial-content.js';
import { transportError, type ReplyLimits } from './transport-error.js';

export interface ExchangeCallbacks {
  resolve: (response: HttpResponse) => void;
  reject: (error: unknown) => void;
  /** Called once, when the request no longer occupies a connection. */
  freeSlot: () => void;
}

/**
 * One request and its reply, as an undici dispatch handler. The reply is gathered whole, within its
 * size limit, unless the call wants a stream.
 */
export class Exchange implements Dispatcher.DispatchHandler {
  private readonly owner = ambient();
  private controller?: Dispatcher.DispatchController;
  private status = 0;
  private readonly headers: HttpHeaders = {};
  private cookies?: string[];
  private readonly chunks: Buffer[] = [];
  private size = 0;
  /** The raw bytes that are still to come, or `NaN` if the reply did not say. */
  private outstanding = NaN;
  /** What the raw bytes pass through, when they need decoding or go out as a stream. */
  private stages: Duplex[] = [];
  private stream?: Download;
  private failure?: Error;
  private holdsSlot = true;
  private readonly departure?: Departure;

  constructor(
    private readonly request: HttpRequest,
    private readonly limits: ReplyLimits,
    private readonly callbacks: ExchangeCallbacks,
  ) {
    this.departure = request.call.departure;
    // undici can abort a request only once it has a connection, but the caller must not wait for that.
    request.cancellation.subscribe((reason) => {
      // undici will destroy the body's stream when it aborts this request. Mark the attempt as
      // sent, so that it is not retried.
      if (request.body instanceof Readable && this.holdsSlot)
        this.departure?.leave();
      this.fail(reason as Error);
    });
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.controller = controller;
    if (this.failure) controller.abort(this.failure);
    else this.departure?.leave();
  }

  onResponseStart(
    controller: Dispatcher.DispatchController,
    status: number,
    headers: IncomingHttpHeaders,
  ): void {
    if (status < 200) return;
    this.status = status;
    this.takeHeaders(headers);
    const { method, call } = this.request;
    // These have no body, whatever length and encoding their headers describe (RFC 9110, 6.4.1).
    if (method === 'HEAD' || status === 204 || status === 304)
      return this.finish();

    this.outstanding = Number(this.headers['content-length']);
    const isPart = status === 206 && isPartOfBytes(this.headers);
    if (isPart && !call.asFetch && !('range' in this.request.headers))
      return this.refuse(
        'it is only a part of the content (206), and no Range was asked for',
      );
    // A range counts the bytes as they are encoded, and a piece of those cannot be decoded (RFC 9110, 14.1.2).
    const content = isPart
      ? []
      : contentCodingsOf(this.headers, !!call.asFetch);
    const codings = [...transferCodingsOf(this.headers), ...content];
    if (codings.length > MAX_CODINGS)
      return this.refuse(`it has over ${MAX_CODINGS} encodings`);
    if (codings.length > 0) {
      if (content.length > 0) delete this.headers['content-encoding'];
      delete this.headers['content-length'];
      this.stages = codings.map((coding) =>
        new Decoder(coding).on('error', (error) =>
          this.refuse(`it cannot be decompressed: ${error.message}`),
        ),
      );
    }
    if (call.streamsReply && this.succeeded) {
      this.stream = new Download(this.headers, this.owner)
        .on('close', () => this.release())
        // The reader gets the error. Without a listener, a failure before it reads would end the process.
        .on('error', () => {});
      this.stages.push(this.stream);
      this.answer(this.stream);
    } else {
      this.stages
        .at(-1)
        ?.on('data', (chunk: Buffer) => this.gather(chunk))
        .on('end', () => {
          this.finish();
          // A coding can end before the body does, and what follows must not hold the connection.
          this.release();
        });
    }
    if (this.stages.length === 0) return;
    this.stages.reduce((from, to) => from.pipe(to));
    // The connection goes on to serve other calls, so resume it outside this caller's async
    // context.
    this.stages[0].on('drain', () => detached(() => controller.resume()));
  }

  onResponseData(
    controller: Dispatcher.DispatchController,
    chunk: Buffer,
  ): void {
    const [sink] = this.stages;
    this.outstanding -= chunk.length;
    if (!sink) this.gather(chunk);
    // Do not pause on the last byte: if the server then closed the connection, undici would report
    // a truncated reply.
    else if (!sink.write(chunk) && this.outstanding !== 0) controller.pause();
  }

  onResponseEnd(): void {
    this.controller = undefined;
    if (this.stages.length > 0) this.stages[0].end();
    else this.finish();
    this.freeSlot();
  }

  onResponseError(_controller: unknown, error: Error): void {
    this.fail(this.failure ?? transportError(error, this.request, this.limits));
    this.freeSlot();
  }

  private freeSlot(): void {
    if (!this.holdsSlot) return;
    this.holdsSlot = false;
    this.callbacks.freeSlot();
  }

  /**
   * Whether all of the body is needed. An error keeps only the start of a failed reply, but `fetch`
   * returns all of it.
   */
  private get needsWholeBody(): boolean {
    return this.succeeded || this.request.call.asFetch !== undefined;
  }

  private get succeeded(): boolean {
    return this.status < 300;
  }

  private takeHeaders(headers: IncomingHttpHeaders): void {
    for (const name in headers) {
      const value = headers[name] ?? '';
      this.headers[name] = typeof value === 'string' ? value : value.join(', ');
    }
    const cookies = headers['set-cookie'];
    if (cookies) this.cookies = [cookies].flat();
    // A proxy and its server often both set `Location`, and joining the two would give a wrong URL.
    // Keep the value if they agree, and drop the header otherwise.
    if (Array.isArray(headers.location)) {
      const [first, ...others] = new Set<string>(headers.location);
      if (others.length === 0) this.headers.location = first;
      else delete this.headers.location;
    }
  }

  private gather(chunk: Buffer): void {
    const { maxReplyBytes } = this.limits;
    this.chunks.push(chunk);
    this.size += chunk.length;
    if (this.size > (this.needsWholeBody ? maxReplyBytes : MAX_ERROR_BYTES)) {
      this.refuse(
        `it is over the size limit of ${maxReplyBytes} bytes (maxReplyBytes)`,
      );
    }
  }

  private finish(): void {
    this.answer(
      this.chunks.length === 1 ? this.chunks[0] : Buffer.concat(this.chunks),
    );
  }

  private answer(body: HttpResponse['body']): void {
    const { status, headers, cookies } = this;
    this.callbacks.resolve({
      status,
      headers,
      body,
      ...(cookies && { cookies }),
    });
  }

  /** Stops reading. A failed reply keeps its status, with as much of its body as there is. */
  private refuse(why: string): void {
    if (!this.needsWholeBody) this.finish();
    const { request, status } = this;
    this.fail(
      new HttpInvalidReplyError(
        request.call,
        `gave an invalid reply: ${redact(why, request)}`,
        { status },
      ),
    );
  }

  private fail(error: Error): void {
    if (this.failure) return;
    this.failure = error;
    this.callbacks.reject(error);
    this.stream?.destroy(error);
    this.release();
  }

  /** Frees the decoders, and the connection if the reply is still coming. */
  private release(): void {
    for (const stage of this.stages) stage.destroy();
    detached(() =>
      this.controller?.abort(this.failure ?? new Error('The reply was left')),
    );
  }
}
