import iconv from 'iconv-lite';
import { isUtf8 } from 'node:buffer';

export const JSON_TYPE = /^[^;]*[/+-]json\b/i;
export const TEXT_TYPE =
  /^text\/|^[^;]*[/+-](xml|yaml|ndjson|jsonl|javascript|urlencoded|jwt)\s*(;|$)/i;

/**
 * A body as text, by its byte-order mark, its declared charset or its XML declaration, and else as
 * UTF-8. `undefined` for a charset that is not known.
 */
export function decodeText(body: Buffer, contentType = ''): string | undefined {
  const charset = charsetOf(body, contentType).toLowerCase();
  if (charset === 'utf-8')
    return body.toString('utf8', hasUtf8Mark(body) ? 3 : 0);
  // Browsers read these labels as windows-1252. iconv decodes it, because Node 20's TextDecoder
  // gets that charset wrong.
  const actual = /^(iso-8859-1|latin1|us-ascii)$/.test(charset)
    ? 'windows-1252'
    : charset;
  return iconv.encodingExists(actual) ? iconv.decode(body, actual) : undefined;
}

/** Whether decoding `body` as `text` has put U+FFFD in place of bytes that its charset lacks. */
export function isGarbled(
  text: string,
  body: Buffer,
  contentType = '',
): boolean {
  if (!text.includes('\ufffd')) return false;
  const charset = charsetOf(body, contentType);
  return /^utf-?8$/i.test(charset)
    ? !isUtf8(body)
    : !/^(utf|ucs|gb18030)/i.test(charset);
}

function charsetOf(body: Buffer, contentType: string): string {
  if (hasUtf8Mark(body)) return 'utf-8';
  if (body[0] === 0xff && body[1] === 0xfe) return 'utf-16le';
  if (body[0] === 0xfe && body[1] === 0xff) return 'utf-16be';
  const declared =
    /charset="?([\w:.-]+)/i.exec(contentType) ??
    (body[0] === 0x3c
      ? /^<\?xml[^>]*encoding=["']([\w.-]+)/.exec(
          body.toString('latin1', 0, 200),
        )
      : null);
  return declared?.[1] ?? 'utf-8';
}

function hasUtf8Mark(body: Buffer): boolean {
  return body[0] === 0xef && body[1] === 0xbb && body[2] === 0xbf;
}
