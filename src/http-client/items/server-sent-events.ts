import { linesOf, tooLarge, type Refuse } from './lines.js';

const FIELDS = ['', 'data', 'event', 'id', 'retry'];
const MAX_STRAY_LENGTH = 2000;

export interface ServerSentEvent<Data = string> {
  /** `message` unless the server names another. */
  type: string;
  data: Data;
  /** The latest event id that the server has sent. Send it as `Last-Event-ID` to resume. */
  id?: string;
}

/**
 * Parses a `text/event-stream` as the HTML standard does, but fails in two cases that a browser
 * ignores: when the stream stops in the middle of an event, and when it ends with an error in plain
 * JSON, whose lines a browser would skip as unknown fields.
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
  /**
   * The lines since the last event that are not a known field. They may be an error in plain JSON.
   */
  let stray = '';

  for await (const { text, ended } of linesOf(chunks, maxBytes, refuse)) {
    const [, field, value] = /^([^:]*):? ?(.*)$/s.exec(text) ?? [];
    if (!FIELDS.includes(field) && stray.length < MAX_STRAY_LENGTH)
      stray += `${text}\n`;
    if (!ended) {
      if (data.length > 0 || type || field)
        throw refuse(
          'it ends in the middle of an event',
          stray || [...data, value].join('\n'),
        );
    } else if (text === '') {
      if (data.length > 0) {
        stray = '';
        yield { type: type || 'message', data: data.join('\n'), id };
      }
      [data, size, type] = [[], 0, ''];
    } else if (field === 'data') {
      data.push(value);
      size += Buffer.byteLength(value) + 1;
      if (size > maxBytes) throw refuse(tooLarge(maxBytes));
    } else if (field === 'event') type = value;
    else if (field === 'id' && !value.includes('\0')) id = value || undefined;
  }
  if (stray.includes('"error"'))
    throw refuse('it ends with an error that is no event', stray);
}
