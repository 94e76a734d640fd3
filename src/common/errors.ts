import type { HttpException } from '@nestjs/common';

/**
 * What any error may say about itself. The clients set these fields, and the task consumer and the
 * problem filter read them, so neither side has to import the other.
 */
export interface ErrorHints {
  /** `false` when trying again cannot help. A task that throws such an error fails at once. */
  readonly retryable?: boolean;
  /** The least time to wait before trying again. */
  readonly retryAfterMs?: number;
  /** `true` when the work was refused before it began, as by an open breaker. It costs a task no attempt. */
  readonly unsent?: boolean;
  /** The answer to give when the error escapes a controller. */
  toHttpException?(): HttpException;
}

/** A fault in the set-up. Its message names the fix, so it is shown without a stack trace. */
export class StartupError extends Error {
  override readonly name = 'StartupError';
}

/** Reads the hints of anything that was thrown. */
export function hintsOf(thrown: unknown): ErrorHints {
  return typeof thrown === 'object' && thrown !== null ? thrown : {};
}

/** One line about anything that was thrown. Never throws itself. */
export function messageOf(thrown: unknown): string {
  try {
    // A refused connection to a host with several addresses has only a code.
    const { message, code } = Object(thrown) as Record<string, unknown>;
    return String([message, code].find(Boolean) ?? thrown);
  } catch {
    return 'An error that cannot be shown as text';
  }
}

/** A server's address without its credentials, path or query: safe for logs and errors. */
export function addressOf(url: string): string {
  return (URL.canParse(url) && new URL(url).host) || 'the configured address';
}
