import type { Readable } from 'node:stream';
import type { ResponseShape, StreamOptions } from '../call.types.js';
import {
  HttpInvalidReplyError,
  HttpServerError,
} from '../http-client.errors.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import type { Pipeline } from '../pipeline.js';
import { checkShape } from '../reply/check-shape.js';
import { parseJson } from '../reply/json.js';
import { asStream, invalidReply } from '../reply/read-reply.js';
import { detailsOf, MAX_ERROR_BYTES } from '../reply/reply-error.js';
import { createRequest } from '../request/create-request.js';
import { linesOf, type Refuse } from './lines.js';
import { eventsOf, type ServerSentEvent } from './server-sent-events.js';

/** When a reply is not an event stream, how long to read its body for the error to quote. */
const EXCERPT_WAIT_MS = 1000;

export type ItemShape = Exclude<ResponseShape, 'bytes'>;

export interface LinesOptions<Shape = ItemShape> extends StreamOptions {
  /** What each item is. */
  response: Shape;
}

export interface EventsOptions<Shape = ItemShape> extends LinesOptions<Shape> {
  /**
   * The event types to yield. Others, such as pings, are skipped without validation. An `error`
   * event is never skipped: it is yielded or thrown.
   */
  types?: readonly string[];
  /** The data that marks the end, such as `[DONE]`. A stream that ends without it is an error. */
  until?: string;
}

/** Each line of NDJSON. Blank ones are passed over. */
export async function* readLines(
  pipeline: Pipeline,
  path: string,
  options: LinesOptions,
): AsyncGenerator<unknown> {
  const reply = await open(pipeline, path, options, 'lines');
  const { maxReplyBytes } = pipeline.settings;
  for await (const { text } of linesOf(
    reply.chunks,
    maxReplyBytes,
    reply.refuse,
  ))
    if (text.trim()) yield reply.toItem(text);
}

export async function* readEvents(
  pipeline: Pipeline,
  path: string,
  options: EventsOptions,
): AsyncGenerator<ServerSentEvent<unknown>> {
  const { types, until } = options;
  const reply = await open(pipeline, path, options, 'events');
  await reply.requireEventStream();
  const { maxReplyBytes } = pipeline.settings;
  for await (const event of eventsOf(
    reply.chunks,
    maxReplyBytes,
    reply.refuse,
  )) {
    // Servers send an event without data to keep the connection, or to give an id.
    const isBlank = event.data === '' && options.response !== 'text';
    const isWanted = !isBlank && (types?.includes(event.type) ?? true);
    if (event.type === 'error')
      yield { ...event, data: await reply.toErrorItem(event.data, isWanted) };
    else if (event.data === until) return;
    else if (isWanted) yield { ...event, data: await reply.toItem(event.data) };
  }
  if (until !== undefined) throw reply.refuse(`it ends before ${until}`);
}

async function open(
  pipeline: Pipeline,
  path: string,
  options: LinesOptions,
  kind: 'lines' | 'events',
): Promise<ItemReply> {
  const request = createRequest(
    pipeline.settings,
    options.method ?? 'GET',
    path,
    options,
    kind,
  );
  const response = await pipeline.send(request, options.signal);
  return new ItemReply(request, response, options.response);
}

/**
 * A reply that streams items. An upstream that fails midway sends its error in place of an item, so
 * each error here keeps the text at fault as its `body`.
 */
class ItemReply {
  /** Leaving a loop over these closes the stream. */
  readonly chunks: Readable;

  constructor(
    private readonly request: HttpRequest,
    private readonly response: HttpResponse,
    private readonly shape: ItemShape,
  ) {
    this.chunks = asStream(response.body);
  }

  readonly refuse: Refuse = (why, text = '') =>
    invalidReply(this.request, this.replyOf(text), why);

  /**
   * Refuses any other content type. Parsed as events, an HTML page would look like a stream with no
   * events.
   */
  async requireEventStream(): Promise<void> {
    const { status, headers } = this.response;
    const type = headers['content-type'] ?? 'not given';
    if (status === 204 || /^text\/event-stream/i.test(type)) return;
    throw this.refuse(
      `it is no event stream (its content type is ${type})`,
      await startOf(this.chunks),
    );
  }

  toItem(text: string): unknown {
    if (this.shape === 'text') return text;
    let data: unknown;
    try {
      data = parseJson(text);
    } catch {
      throw this.refuse('an item is not JSON', text);
    }
    return checkShape(this.request, this.replyOf(text), data, this.shape);
  }

  /**
   * Returns the data of an `error` event if the caller wants that type and the data fits
   * `response`. Throws otherwise.
   */
  async toErrorItem(text: string, isWanted: boolean): Promise<unknown> {
    try {
      if (isWanted) return await this.toItem(text);
    } catch (error) {
      if (!(error instanceof HttpInvalidReplyError)) throw error;
    }
    throw new HttpServerError(
      this.request.call,
      'sent an error event',
      detailsOf(this.request, this.replyOf(text)),
    );
  }

  /** The reply as if `text` were all of its body. */
  private replyOf(text: string): HttpResponse {
    return { ...this.response, body: Buffer.from(text) };
  }
}

/**
 * Reads the start of a stream for an error to quote, within a size and a time limit. Closes the
 * stream.
 */
async function startOf(chunks: Readable): Promise<string> {
  const timer = setTimeout(() => chunks.destroy(), EXCERPT_WAIT_MS);
  let bytes = Buffer.alloc(0);
  try {
    for await (const chunk of chunks) {
      bytes = Buffer.concat([bytes, chunk]);
      if (bytes.length >= MAX_ERROR_BYTES) break;
    }
  } catch {
    // The caller is about to fail the call, with whatever has arrived.
  }
  clearTimeout(timer);
  return bytes.toString();
}
