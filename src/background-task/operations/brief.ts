import type { ScannedTask } from '../storage/jobs.js';
import { CANCELLED, fromStoredError } from '../storage/stored-error.js';
import type { StoredTask } from '../storage/stored-task.js';
import { isFinal, type TaskState } from '../task-life.js';
import { causeOf } from './failure-cause.js';

/** What a search keeps of a task. It is small, since a search may find every task. */
export interface Brief {
  id: string;
  queue: string;
  name: string;
  state: TaskState;
  createdAt: number;
  /** 0 until the task has ended. */
  finishedAt: number;
  /** The name of its last error. */
  error?: string;
  /** The cause of that error, if the search asked for causes. */
  cause?: string;
  /** Its caller's tenant, if the search asked for tenants. */
  tenant?: string;
}

export function toBrief(
  { id, name, createdAt, finishedAt, error, caller }: ScannedTask,
  queue: string,
  state: TaskState,
  withCause: boolean,
): Brief {
  const storedError =
    state === 'cancelled' && !error?.startsWith(CANCELLED)
      ? CANCELLED
      : (state !== 'succeeded' && error) || undefined;
  return {
    id,
    queue,
    name,
    state,
    createdAt,
    finishedAt: (isFinal(state) && finishedAt) || 0,
    error: storedError && fromStoredError(storedError).name,
    cause: withCause && storedError ? causeOf(storedError) : undefined,
    tenant: caller ? (JSON.parse(caller).tenant ?? undefined) : undefined,
  };
}

export function briefOf(task: StoredTask, withCause: boolean): Brief {
  const { id, name, createdAt, queue, state, data, run } = task;
  const { finishedAt, error } = run;
  const { caller } = data;
  return toBrief(
    { id, name, createdAt, finishedAt, error, caller },
    queue,
    state,
    withCause,
  );
}
