import { isUtf8 } from 'node:buffer';

const [LF, CR] = [0x0a, 0x0d];

/** Makes the error for a stream that cannot be read. `text` is the part of the stream at fault. */
export type Refuse = (why: string, text?: string) => Error;

/**
 * Yields each line of a UTF-8 stream as soon as its CR, LF or CRLF arrives, wherever the chunks are
 * cut. The last item has `ended: false` and holds the text after the last line end. That text is
 * empty unless the stream stopped in the middle of a line.
 */
export async function* linesOf(
  chunks: AsyncIterable<Buffer>,
  maxBytes: number,
  refuse: Refuse,
): AsyncGenerator<{ text: string; ended: boolean }> {
  let parts: Buffer[] = [];
  let size = 0;
  let isFirst = true;
  let previous = 0;

  const add = (part: Buffer): void => {
    parts.push(part);
    size += part.length;
    if (size > maxBytes) throw refuse(tooLarge(maxBytes));
  };
  const take = (): string => {
    const bytes = Buffer.concat(parts);
    if (!isUtf8(bytes)) throw refuse('it is not valid UTF-8');
    const text = isFirst
      ? bytes.toString().replace(/^\ufeff/, '')
      : bytes.toString();
    [parts, size, isFirst] = [[], 0, false];
    return text;
  };

  for await (const chunk of chunks) {
    let start = 0;
    for (let at = 0; at < chunk.length; previous = chunk[at++]) {
      if (chunk[at] !== LF && chunk[at] !== CR) continue;
      add(chunk.subarray(start, at));
      start = at + 1;
      if (chunk[at] === CR || previous !== CR)
        yield { text: take(), ended: true };
    }
    add(chunk.subarray(start));
  }
  yield { text: take(), ended: false };
}

export function tooLarge(maxBytes: number): string {
  return `an item is over the size limit of ${maxBytes} bytes (maxReplyBytes)`;
}
