import type { IncomingHttpHeaders } from 'node:http';
import { PassThrough, type Transform } from 'node:stream';
import type { Dispatcher } from 'undici';
import { messageOf } from '../../common/index.js';
import {
  HttpInvalidReplyError,
  HttpInvalidRequestError,
  HttpNetworkError,
  HttpTimeoutError,
  type HttpClientError,
} from '../http-client.errors.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import type { HttpHeaders } from '../message.types.js';
import { redact } from '../reply/redact.js';
import { MAX_ERROR_BYTES } from '../reply/reply-error.js';
import { decoderFor } from './decompress.js';

/**
 * One request and its reply, as an undici dispatch handler. The reply is gathered whole, within its
 * size limit, unless the call wants a stream.
 */
export class Exchange implements Dispatcher.DispatchHandler {
  private controller?: Dispatcher.DispatchController;
  private status = 0;
  private readonly headers: HttpHeaders = {};
  private readonly chunks: Buffer[] = [];
  private size = 0;
  private received = false;
  /** What the raw bytes are written to, when they need decoding or go out as a stream. */
  private sink?: Transform;
  private stream?: PassThrough;
  private failure?: Error;

  constructor(
    private readonly request: HttpRequest,
    private readonly maxReplyBytes: number,
    private readonly resolve: (response: HttpResponse) => void,
    private readonly reject: (error: unknown) => void,
  ) {
    // undici can abort a request only once it has a connection, but the caller must not wait for that.
    request.cancellation.subscribe((reason) => this.fail(reason as Error));
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.controller = controller;
    if (this.failure) controller.abort(this.failure);
  }

  onResponseStart(
    controller: Dispatcher.DispatchController,
    status: number,
    headers: IncomingHttpHeaders,
  ): void {
    if (status < 200) return;
    this.status = status;
    for (const name in headers) {
      const value = headers[name] ?? '';
      this.headers[name] = typeof value === 'string' ? value : value.join(', ');
    }
    const decoder = decoderFor(this.headers['content-encoding']);
    if (decoder) {
      delete this.headers['content-encoding'];
      delete this.headers['content-length'];
      decoder.on('error', (error) =>
        this.refuse(`it cannot be decompressed: ${error.message}`),
      );
    }
    if (this.request.call.streamsReply && this.succeeded) {
      this.stream = new PassThrough().on('close', () =>
        controller.abort(new Error('The stream was closed')),
      );
      // The reader gets the error. Without a listener, a failure before it reads would end the process.
      this.stream.on('error', () => {});
      decoder?.pipe(this.stream);
      this.resolve({ status, headers: this.headers, body: this.stream });
    } else {
      decoder
        ?.on('data', (chunk: Buffer) => this.gather(chunk))
        .on('end', () => this.finish());
    }
    this.sink = (decoder ?? this.stream)?.on('drain', () =>
      controller.resume(),
    );
  }

  onResponseData(
    controller: Dispatcher.DispatchController,
    chunk: Buffer,
  ): void {
    this.received ||= chunk.length > 0;
    if (!this.sink) this.gather(chunk);
    else if (!this.sink.write(chunk)) controller.pause();
  }

  onResponseEnd(): void {
    // An empty body is no gzip stream, whatever its label says.
    if (this.sink && this.received) this.sink.end();
    else if (this.stream) this.stream.end();
    else this.finish();
  }

  onResponseError(_controller: unknown, error: Error): void {
    this.fail(this.failure ?? this.translate(error));
  }

  private get succeeded(): boolean {
    return this.status < 300;
  }

  private gather(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.size += chunk.length;
    if (this.size > (this.succeeded ? this.maxReplyBytes : MAX_ERROR_BYTES)) {
      this.refuse(
        `it is over the size limit of ${this.maxReplyBytes} bytes (maxReplyBytes)`,
      );
    }
  }

  private finish(): void {
    const body =
      this.chunks.length === 1 ? this.chunks[0] : Buffer.concat(this.chunks);
    this.resolve({ status: this.status, headers: this.headers, body });
  }

  /** Stops reading. A failed reply keeps its status, with as much of its body as there is. */
  private refuse(why: string): void {
    if (!this.succeeded) this.finish();
    const { status } = this;
    this.fail(
      new HttpInvalidReplyError(
        this.request.call,
        `gave an invalid reply: ${why}`,
        { status },
      ),
    );
  }

  private fail(error: Error): void {
    if (this.failure) return;
    this.failure = error;
    this.reject(error);
    this.stream?.destroy(error);
    this.sink?.destroy();
    this.controller?.abort(error);
  }

  private translate(error: Error & { code?: string }): HttpClientError {
    const { call } = this.request;
    const cause = redact(messageOf(error), this.request);
    switch (error.code) {
      case 'UND_ERR_CONNECT_TIMEOUT':
      case 'UND_ERR_BODY_TIMEOUT':
        return new HttpTimeoutError(call, `timed out: ${cause}`);
      case 'UND_ERR_INVALID_ARG':
      case 'UND_ERR_NOT_SUPPORTED':
      case 'UND_ERR_REQ_CONTENT_LENGTH_MISMATCH':
        return new HttpInvalidRequestError(call, `was not sent: ${cause}`);
      default:
        return new HttpNetworkError(call, `failed: ${cause}`);
    }
  }
}
