import { linesOf, tooLarge, type Refuse } from './lines.js';

export interface ServerSentEvent<Data = string> {
  /** `message` unless the server names another. */
  type: string;
  data: Data;
  /** The latest that the server has given. Send it as `Last-Event-ID` to resume. */
  id?: string;
}

/**
 * The events of a `text/event-stream`, as the HTML standard reads them. Where a browser would drop
 * an event that the stream stops in, this fails.
 */
export async function* eventsOf(
  chunks: AsyncIterable<Buffer>,
  maxBytes: number,
  refuse: Refuse,
): AsyncGenerator<ServerSentEvent> {
  let data: string[] = [];
  let size = 0;
  let type = '';
  let id: string | undefined;

  for await (const { text, ended } of linesOf(chunks, maxBytes, refuse)) {
    const [, field, value] = /^([^:]*):? ?(.*)$/s.exec(text) ?? [];
    if (!ended) {
      if (data.length > 0 || type || field)
        throw refuse('it ends in the middle of an event');
    } else if (text === '') {
      if (data.length > 0)
        yield { type: type || 'message', data: data.join('\n'), id };
      [data, size, type] = [[], 0, ''];
    } else if (field === 'data') {
      data.push(value);
      size += Buffer.byteLength(value) + 1;
      if (size > maxBytes) throw refuse(tooLarge(maxBytes));
    } else if (field === 'event') type = value;
    else if (field === 'id' && !value.includes('\0')) id = value || undefined;
  }
}
