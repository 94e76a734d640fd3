import type { Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';

// zlib itself, since undici's interceptor is experimental and says so on stderr at each start.
const DECODERS = new Map<string, () => Transform>([
  ['gzip', createUnzip],
  ['x-gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress],
]);

/** The stream that undoes a `Content-Encoding`, or `undefined` if there is none to undo. */
export function decoderFor(contentEncoding = ''): Transform | undefined {
  return DECODERS.get(contentEncoding.trim().toLowerCase())?.();
}
