import type { HttpException } from '@nestjs/common';
import { isIPv6 } from 'node:net';
import { parse } from 'pg-connection-string';

/**
 * Optional fields by which any error can say how it should be handled. The HTTP and gRPC clients set
 * them, and the task consumer and the problem filter read them, so neither side has to import the
 * other.
 */
export interface ErrorHints {
  /** `false` when trying again cannot help. A task that throws such an error fails at once. */
  readonly retryable?: boolean;
  /** The least time to wait before trying again. */
  readonly retryAfterMs?: number;
  /** `true` when the work was refused before it began, as by an open breaker. It costs a task no attempt. */
  readonly unsent?: boolean;
  /**
   * `true` if these hints still apply after a vendor's SDK has wrapped the error in an error of the
   * SDK's own.
   */
  readonly holdsWhenWrapped?: boolean;
  /** The answer to give when the error escapes a controller. */
  toHttpException?(): HttpException;
}

/** A fault in the set-up. Its message names the fix, so it is shown without a stack trace. */
export class StartupError extends Error {
  override readonly name = 'StartupError';
}

const MAX_WRAPPINGS = 4;

/**
 * Reads the hints of anything that was thrown. If it does not say whether it is `retryable`, and wraps
 * an error that has `holdsWhenWrapped`, the wrapped error's hints are returned.
 */
export function hintsOf(thrown: unknown): ErrorHints {
  const own: ErrorHints =
    typeof thrown === 'object' && thrown !== null ? thrown : {};
  let hints: ErrorHints & { cause?: unknown; detail?: unknown } = own;
  for (let depth = 0; depth < MAX_WRAPPINGS; depth++) {
    if (hints.retryable !== undefined) break;
    // Stripe's SDK keeps the original error in `detail`.
    const inner = hints.cause ?? hints.detail;
    if (typeof inner !== 'object' || inner === null) break;
    hints = inner;
  }
  return hints.holdsWhenWrapped ? hints : own;
}

/** One line about anything that was thrown. Never throws itself. */
export function messageOf(thrown: unknown): string {
  try {
    // A refused connection to a host with several addresses has only a code.
    const texts = [fieldOf(thrown, 'message'), fieldOf(thrown, 'code')];
    return String(texts.find(Boolean) ?? thrown);
  } catch {
    return 'An error that cannot be shown as text';
  }
}

/**
 * A server's host and port, or its socket's folder, without credentials, so it is safe for logs and
 * errors. It uses pg's parser, which reads the addresses of sockets as well as ordinary URLs.
 */
export function addressOf(url: string): string {
  const unknown = 'the configured address';
  // An unescaped /, ? or # in a password ends the host early. The start of the password would then be
  // shown as the address.
  const isAmbiguous = /^[^:]*:\/*[^/?#]*:[^/?#]*[/?#\\].*@/s.test(url);
  if (isAmbiguous || !/^([\w+.-]+:\/\/|socket:|\/[^/])/i.test(url))
    return unknown;
  try {
    const { host, port } = parse(url);
    if (!host) return unknown;
    const name = isIPv6(host) ? `[${host}]` : host;
    const address = port ? `${name}:${port}` : name;
    return /^[\p{L}\w./:[\]-]+$/u.test(address) ? address : unknown;
  } catch {
    return unknown;
  }
}

/** One field of a value whose type is not known, such as an error or another library's object. */
export function fieldOf(value: unknown, name: PropertyKey): unknown {
  const hasFields =
    typeof value === 'function' ||
    (typeof value === 'object' && value !== null);
  return hasFields ? Reflect.get(value, name) : undefined;
}

/** The `code` of an error: a SQLSTATE from PostgreSQL, or a name such as `ECONNRESET` from Node. */
export function codeOf(error: unknown): string | undefined {
  const code = fieldOf(error, 'code');
  return typeof code === 'string' ? code : undefined;
}

/** The error that `error` wraps, or `error` itself if it wraps none. */
export function causeOf(error: unknown): unknown {
  return fieldOf(error, 'cause') ?? error;
}
