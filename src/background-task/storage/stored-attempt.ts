import { hostname } from 'node:os';
import type { Timeline, TimelineEntry } from '../../scope/index.js';
import type { TaskFailure } from '../task.types.js';
import { fromStoredError } from './stored-error.js';

// BullMQ keeps the stack of each of a job's failures. The starter puts a line of JSON about the attempt
// in front of that stack.

export const KEPT_ATTEMPTS = 10;

const THIS_WORKER = `${hostname()}:${process.pid}`;

/** One run of a task. Of a run that the first release recorded, only the stack is known. */
export interface AttemptRecord {
  attempt: number | null;
  startedAt: Date | null;
  /** Also `null` while it runs. */
  durationMs: number | null;
  error: TaskFailure | null;
  stack: string | null;
  /** The host and the process id of the worker that ran it. Only a failed attempt records its worker. */
  worker: string | null;
  /** The last log lines and outbound calls of a failed attempt, oldest first. */
  timeline: TimelineEntry[];
  /** How many earlier lines and calls did not fit in `timeline`. */
  timelineDropped: number;
}

/** The line of JSON. Earlier releases wrote only its first four fields. */
interface Head {
  attempt?: number;
  at?: number;
  ms?: number;
  error?: string;
  worker?: string;
  timeline?: TimelineEntry[];
  dropped?: number;
}

/**
 * For an attempt that has just ended with an error from `toStoredError`. There is no `timeline` if this
 * process failed the task without running it, for example because the task had expired.
 */
export function toStoredAttempt(
  attempt: number,
  at = Date.now(),
  { message: error, stack }: Error,
  timeline?: Timeline,
): string {
  const head: Head = {
    attempt,
    at,
    ms: Date.now() - at,
    error,
    worker: timeline && THIS_WORKER,
    timeline: timeline?.entries,
    dropped: timeline?.dropped,
  };
  return `${JSON.stringify(head)}\n${stack}`;
}

export function fromStoredAttempt(text: string): AttemptRecord {
  const [, line = '{}', stack = text] =
    /^(\{"attempt":[^\n]*)\n(.*)$/s.exec(text) ?? [];
  const head: Head = JSON.parse(line);
  return {
    attempt: head.attempt ?? null,
    startedAt: head.at ? new Date(head.at) : null,
    durationMs: head.ms ?? null,
    error: head.error ? fromStoredError(head.error) : null,
    stack: stack || null,
    worker: head.worker ?? null,
    timeline: (head.timeline ?? []).map((entry) => ({
      ...entry,
      at: new Date(entry.at),
    })),
    timelineDropped: head.dropped ?? 0,
  };
}
