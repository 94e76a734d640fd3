import type { Socket } from 'node:net';

/** What is used here of undici's own parser. The framing tests fail if a release changes it. */
interface Parser {
  ptr: number | null;
  llhttp: { llhttp_message_needs_eof?(ptr: number): number };
  shouldKeepAlive: boolean;
  onHeadersComplete(status: number, ...rest: unknown[]): number;
}

/** Corrects two ways in which undici misreads replies on `socket`. It has an option for neither. */
export function correctParser(socket: Socket): void {
  const key = Object.getOwnPropertySymbols(socket).find(
    ({ description }) => description === 'parser',
  );
  const parser: Parser | undefined = key && Reflect.get(socket, key);
  if (!parser) return;
  acceptContinue(parser);
  socket.prependListener('error', () => refuseCut(parser));
}

/**
 * A client must cope with any interim reply, asked for or not (RFC 9110, 15.2). undici drops the
 * connection at 100 and passes over the others, so its parser is told that a 100 is a 102.
 */
function acceptContinue(parser: Parser): void {
  const original = parser.onHeadersComplete.bind(parser);
  parser.onHeadersComplete = (status, ...rest) =>
    original(status === 100 ? 102 : status, ...rest);
}

/**
 * A reply that ends with its connection is whole only if that closes without an error (RFC 9112,
 * 8). undici takes a reset for its end, except on a connection that was to be kept.
 */
function refuseCut(parser: Parser): void {
  if (parser.ptr && parser.llhttp.llhttp_message_needs_eof?.(parser.ptr))
    parser.shouldKeepAlive = true;
}
