import type { HttpHeaders } from '../message.types.js';

/**
 * Whether a 206 holds less than all the bytes of its content. Some APIs answer 206 with a range of
 * another unit, such as rows, and that body is complete in itself.
 */
export function isPartOfBytes(headers: HttpHeaders): boolean {
  if (/^multipart\/byteranges/i.test(headers['content-type'] ?? ''))
    return true;
  const range = /^bytes[ =]+(\d+)-(\d+)\/(\d+|\*)/i.exec(
    headers['content-range'] ?? '',
  );
  if (!range) return false;
  const [first, last, length] = range.slice(1).map(Number);
  return first > 0 || last + 1 !== length;
}
