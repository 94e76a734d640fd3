import type { Caller } from '../../scope/index.js';
import { TaskCancelledError } from '../task.errors.js';
import { isFinal, type TaskInfo, type TaskState } from '../task.types.js';
import { fromStoredError, recordOf, type StoredTask } from './envelope.js';
import { decode } from './plain-data.js';

/** What users see of a stored task. */
export function toTaskInfo(
  task: StoredTask,
  caller = callerOf(task),
): TaskInfo {
  const { id, name, data, job, createdAt, delayMs } = task;
  const state = stateOf(task);
  const cancel = state === 'cancelled' ? data.cancel : undefined;
  const attempts =
    cancel?.attempts ??
    (job?.attemptsMade ?? 0) + (state === 'running' ? 1 : 0);
  const failure = cancel
    ? `${TaskCancelledError.name}: ${cancel.reason}`
    : job?.failedReason;
  const finishedAt =
    cancel?.attempts === undefined ? job?.finishedOn : cancel.at;
  const { progress } = recordOf(job);
  return {
    id,
    name,
    state,
    attempts,
    progress: progress ? decode(progress) : null,
    result: job?.returnvalue ? decode(job.returnvalue) : null,
    error: failure && state !== 'succeeded' ? fromStoredError(failure) : null,
    caller,
    createdAt: new Date(createdAt),
    runAt: new Date(createdAt + delayMs),
    startedAt:
      attempts > 0 && job?.processedOn ? new Date(job.processedOn) : null,
    finishedAt: isFinal(state) && finishedAt ? new Date(finishedAt) : null,
  };
}

export function stateOf({ data, job, active }: StoredTask): TaskState {
  if (job?.finishedOn && job.returnvalue) return 'succeeded';
  if (data.cancel?.attempts !== undefined) return 'cancelled';
  if (job?.finishedOn) {
    const obeyed =
      data.cancel &&
      job.failedReason?.startsWith(`${TaskCancelledError.name}:`);
    return obeyed ? 'cancelled' : 'failed';
  }
  // A worker also takes a continuation just to look at its predecessor.
  return active && (!data.after || recordOf(job).released)
    ? 'running'
    : 'queued';
}

/** A task that nobody asked for, such as a scheduled one, has its own id as its correlation id. */
export function callerOf({
  id,
  data,
}: Pick<StoredTask, 'id' | 'data'>): Caller {
  return { roles: [], correlationId: id, ...JSON.parse(data.caller ?? '{}') };
}
