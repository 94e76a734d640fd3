import { startOf, strikeOut, withoutSecrets } from '../../common/index.js';
import { decode } from '../storage/plain-data.js';
import { toTaskInfo, type StoredTask } from '../storage/stored-task.js';
import type { TaskFailure, TaskInfo } from '../task.types.js';
import type { TaskSummary } from './operations.types.js';

// What operators see of a task. They see every tenant's tasks, so secrets are struck out of all of it.

const PAYLOAD_START = 200;

/** A task as it is shown to anyone but the caller who enqueued it. */
export function withoutTaskSecrets(task: TaskInfo): TaskInfo {
  return {
    ...task,
    progress: withoutSecrets(task.progress),
    result: withoutSecrets(task.result),
    error: shownFailure(task.error),
  };
}

export function toSummary(task: StoredTask): TaskSummary {
  return {
    ...withoutTaskSecrets(toTaskInfo(task)),
    queue: task.queue,
    tags: task.data.tags ?? [],
    payloadStart: startOf(shownJson(task.data.payload), PAYLOAD_START),
  };
}

/** A stored payload as JSON without its secrets. It is empty for a task that has no payload. */
export function shownJson(stored: string): string {
  return stored === 'null'
    ? ''
    : JSON.stringify(withoutSecrets(decode(stored)));
}

/** Secrets are struck out before an error is stored, but earlier releases did not do that. */
export function shownFailure(error: TaskFailure | null): TaskFailure | null {
  return error && { ...error, message: strikeOut(error.message) };
}
