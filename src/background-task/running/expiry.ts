import { dueAt, type TaskJob } from '../storage/envelope.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskExpiredError } from '../task.errors.js';

function lifeOf(job: TaskJob, task?: TaskDefinition): number {
  return job.data.expiresAfterMs ?? task?.options.expiresAfterMs ?? Infinity;
}

/** The last time at which an attempt may start. A retry by hand starts the time anew. */
function expiresAt(job: TaskJob, task?: TaskDefinition): number {
  return Math.max(dueAt(job), job.data.retriedAt ?? 0) + lifeOf(job, task);
}

export function assertNotExpired(job: TaskJob, task: TaskDefinition): void {
  if (Date.now() <= expiresAt(job, task)) return;
  const last = job.failedReason
    ? `. Its last attempt failed with ${job.failedReason}`
    : '';
  throw new TaskExpiredError(
    `The task has not succeeded within ${lifeOf(job, task)} ms of being due${last}`,
  );
}

/** Shortens a delay that would end after the task's expiry, so that the task fails when it expires and not later. */
export function untilExpiry(
  job: TaskJob,
  task: TaskDefinition | undefined,
  delayMs: number,
): number {
  return Math.max(0, Math.min(delayMs, expiresAt(job, task) + 1 - Date.now()));
}
