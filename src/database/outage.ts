import { codeOf, fieldOf, messageOf } from '../common/index.js';

/** The server is shutting down, starting up, or has no free connection. */
const UNAVAILABLE_STATE = /^(57P0[123]|53300)$/;
const NETWORK_CODE =
  /^(ECONN(REFUSED|RESET)|EPIPE|ENOENT|ENOTFOUND|EAI_AGAIN|ETIMEDOUT|E(HOST|NET)UNREACH|08...)$/;
/** pg's own errors have no code. */
const PG_MESSAGE =
  /^(Connection terminated|timeout exceeded when|Query read timeout|Client has encountered)/;

const fromReadOnlyServer = new WeakSet<Error>();

/** Records that a write was refused because the whole server is read-only. The error's code alone cannot tell. */
export function noteReadOnlyServer(error: Error): void {
  fromReadOnlyServer.add(error);
}

/** Whether an error from pg means that the server is out of reach or read-only, not that the query is wrong. */
export function isOutage(error: unknown): boolean {
  const code = codeOf(error) ?? '';
  if (UNAVAILABLE_STATE.test(code)) return true;
  if (error instanceof Error && fromReadOnlyServer.has(error)) return true;
  // Errors that PostgreSQL sends have the field `routine`. Such an error shows that the server answers.
  if (fieldOf(error, 'routine')) return false;
  return NETWORK_CODE.test(code) || PG_MESSAGE.test(messageOf(error));
}
