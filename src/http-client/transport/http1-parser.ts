import type { Socket } from 'node:net';

/**
 * The parts of undici's internal parser that this file uses. The framing tests fail if a release of
 * undici changes them.
 */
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
 * A reply without a length ends when its connection closes, and is complete only if the connection
 * closes without an error (RFC 9112, 8). undici treats a reset as the normal end unless the
 * connection is keep-alive. So mark the connection as keep-alive, and undici reports the error.
 */
function refuseCut(parser: Parser): void {
  if (parser.ptr && parser.llhttp.llhttp_message_needs_eof?.(parser.ptr))
    parser.shouldKeepAlive = true;
}
