import { Duplex, type Transform } from 'node:stream';
import {
  createBrotliDecompress,
  createInflateRaw,
  createUnzip,
} from 'node:zlib';
import type { HttpHeaders } from '../message.types.js';

const NO_CODING = new Set(['', 'identity', 'none', 'chunked']);
/** The most codings that one reply may have, since each decoder holds a buffer in memory. */
export const MAX_CODINGS = 5;

// These use zlib directly, because undici's decompress interceptor is experimental and prints a
// warning at each start.
const DECODERS = new Map<string, (start: Buffer) => Transform>([
  ['gzip', () => createUnzip()],
  ['x-gzip', () => createUnzip()],
  [
    'deflate',
    (start) => (hasHeader(start) ? createUnzip() : createInflateRaw()),
  ],
  ['br', () => createBrotliDecompress()],
]);

/**
 * The other codings in IANA's registry. The client cannot decode them, so it refuses such a body.
 */
const UNSUPPORTED = /^((x-)?compress|zstd|dcb|dcz|exi|pack200-gzip|aes128gcm)$/;

/**
 * The content codings of a reply, in the order in which to undo them. A label that names no coding,
 * such as `utf-8` or `aws-chunked`, is passed over. For `fetch`, any label that cannot be undone
 * leaves the whole body as it came, as the Fetch standard says.
 */
export function contentCodingsOf(
  headers: HttpHeaders,
  isFetch: boolean,
): string[] {
  const labels = labelsIn(headers['content-encoding']);
  if (isFetch)
    return labels.every((label) => DECODERS.has(label)) ? labels : [];
  return labels.filter(
    (label) => DECODERS.has(label) || UNSUPPORTED.test(label),
  );
}

/**
 * The transfer codings of a reply, in the order in which to undo them. They are undone before the
 * content codings.
 */
export function transferCodingsOf(headers: HttpHeaders): string[] {
  return labelsIn(headers['transfer-encoding']);
}

function labelsIn(header = ''): string[] {
  if (NO_CODING.has(header)) return [];
  return header
    .split(',')
    .map((coding) => coding.trim().toLowerCase())
    .filter((coding) => !NO_CODING.has(coding))
    .reverse();
}

/**
 * Decodes one coding, or fails if the coding is unknown. It chooses the decoder only after the
 * first bytes, because an empty body needs no decoding whatever its header says, and because
 * `deflate` comes with or without a zlib header.
 */
export class Decoder extends Duplex {
  private start = Buffer.alloc(0);
  private zlib?: Transform;

  constructor(private readonly coding: string) {
    super();
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    if (this.zlib) return void this.zlib.write(chunk, () => done());
    this.start = Buffer.concat([this.start, chunk]);
    if (this.start.length < 2) done();
    else this.open()?.write(this.start, () => done());
  }

  override _final(done: () => void): void {
    if (this.zlib) this.zlib.end();
    else if (this.start.length > 0) this.open()?.end(this.start);
    else this.push(null);
    done();
  }

  override _read(): void {
    this.zlib?.resume();
  }

  override _destroy(
    error: Error | null,
    done: (error: Error | null) => void,
  ): void {
    this.zlib?.destroy();
    done(error);
  }

  private open(): Transform | undefined {
    const zlib = (this.zlib = DECODERS.get(this.coding)?.(this.start));
    if (!zlib)
      this.destroy(new Error(`the encoding "${this.coding}" is not known`));
    return zlib
      ?.on('data', (chunk: Buffer) => this.push(chunk) || zlib.pause())
      .on('end', () => this.push(null))
      .on('error', (error) => this.destroy(error));
  }
}

/** Whether deflated data begins with the header of zlib (RFC 1950) or of gzip. */
function hasHeader([first, second]: Buffer): boolean {
  const word = first * 256 + second;
  return word === 0x1f8b || ((first & 0x8f) === 8 && word % 31 === 0);
}
