import type { ResponseShape, StreamOptions } from '../call.types.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import type { Pipeline } from '../pipeline.js';
import { checkShape } from '../reply/check-shape.js';
import { parseJson } from '../reply/json.js';
import { asStream, invalidReply } from '../reply/read-reply.js';
import { createRequest } from '../request/create-request.js';
import { linesOf, type Refuse } from './lines.js';
import { eventsOf, type ServerSentEvent } from './server-sent-events.js';

export type ItemShape = Exclude<ResponseShape, 'bytes'>;

export interface LinesOptions<Shape = ItemShape> extends StreamOptions {
  /** What each item is. */
  response: Shape;
}

export interface EventsOptions<Shape = ItemShape> extends LinesOptions<Shape> {
  /** Events of any other type, such as pings, are passed over unchecked. */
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
  const { chunks, refuse, toItem } = await open(
    pipeline,
    path,
    options,
    'lines',
  );
  for await (const { text } of linesOf(
    chunks,
    pipeline.settings.maxReplyBytes,
    refuse,
  ))
    if (text.trim()) yield toItem(text);
}

export async function* readEvents(
  pipeline: Pipeline,
  path: string,
  options: EventsOptions,
): AsyncGenerator<ServerSentEvent<unknown>> {
  const { types, until } = options;
  const { chunks, refuse, toItem } = await open(
    pipeline,
    path,
    options,
    'events',
  );
  for await (const event of eventsOf(
    chunks,
    pipeline.settings.maxReplyBytes,
    refuse,
  )) {
    if (event.data === until) return;
    // Servers send an event without data to keep the connection, or to give an id.
    const isBlank = event.data === '' && options.response !== 'text';
    if (!isBlank && (types?.includes(event.type) ?? true))
      yield { ...event, data: await toItem(event.data) };
  }
  if (until !== undefined) throw refuse(`it ends before ${until}`);
}

/** Leaving a loop over `chunks` closes the stream. */
async function open(
  pipeline: Pipeline,
  path: string,
  options: LinesOptions,
  kind: 'lines' | 'events',
): Promise<{
  chunks: AsyncIterable<Buffer>;
  refuse: Refuse;
  toItem: (text: string) => unknown;
}> {
  const request = createRequest(
    pipeline.settings,
    options.method ?? 'GET',
    path,
    options,
    kind,
  );
  const response = await pipeline.send(request, options.signal);
  const chunks = asStream(response.body);
  const refuse: Refuse = (why) => invalidReply(request, response, why);
  // Read as events, any other text would pass for a stream that has none.
  const type = response.headers['content-type'] ?? 'not given';
  if (
    kind === 'events' &&
    response.status !== 204 &&
    !/^text\/event-stream/i.test(type)
  ) {
    chunks.destroy();
    throw refuse(`it is no event stream (its content type is ${type})`);
  }
  return {
    chunks,
    refuse,
    toItem: (text) => toItem(request, response, text, options.response),
  };
}

function toItem(
  request: HttpRequest,
  response: HttpResponse,
  text: string,
  shape: ItemShape,
): unknown {
  if (shape === 'text') return text;
  let data: unknown;
  try {
    data = parseJson(text);
  } catch {
    throw invalidReply(request, response, 'an item is not JSON');
  }
  return checkShape(request, response, data, shape);
}
