import type { TaskFailure } from '../task.types.js';
import { fromStoredError } from './stored-error.js';

// BullMQ keeps the stacks of a job's failures. Each begins with a line of JSON about its attempt.

export const KEPT_ATTEMPTS = 10;

/** One run of a task. Of a run that the first release recorded, only the stack is known. */
export interface AttemptRecord {
  attempt: number | null;
  startedAt: Date | null;
  /** Also `null` while it runs. */
  durationMs: number | null;
  error: TaskFailure | null;
  stack: string | null;
}

/** For an attempt that has just ended with an error from `toStoredError`. */
export function toStoredAttempt(
  attempt: number,
  at = Date.now(),
  { message: error, stack }: Error,
): string {
  const head = { attempt, at, ms: Date.now() - at, error };
  return `${JSON.stringify(head)}\n${stack}`;
}

export function fromStoredAttempt(text: string): AttemptRecord {
  const [, head, stack = text] =
    /^(\{"attempt":[^\n]*)\n(.*)$/s.exec(text) ?? [];
  const { attempt = null, at, ms = null, error } = JSON.parse(head ?? '{}');
  return {
    attempt,
    startedAt: at ? new Date(at) : null,
    durationMs: ms,
    error: error ? fromStoredError(error) : null,
    stack: stack || null,
  };
}
