import type { Caller } from '../../scope/index.js';
import {
  isFinal,
  PLACES,
  STAGES,
  type Place,
  type TaskState,
} from '../task-life.js';
import { TaskExpiredError } from '../task.errors.js';
import type { TaskInfo } from '../task.types.js';
import {
  DEFAULT_PRIORITY,
  dueAt,
  followsInQueue,
  recordOf,
  type CancelFlag,
  type Envelope,
  type NewJob,
} from './envelope.js';
import { toHold, type Hold, type Terms } from './holds/hold.js';
import type { JobRecord } from './jobs.js';
import { PAGE_BYTES } from './pages.js';
import { decode } from './plain-data.js';
import { CANCELLED, fromStoredError } from './stored-error.js';

/** What has come of a task so far. Its texts are as they are stored. */
export interface Run {
  attempts: number;
  progress?: string;
  result?: string;
  error?: string;
  startedAt?: number;
  finishedAt?: number;
}

/** A task as it was found: in its queue, in the outbox or held. */
export interface StoredTask {
  id: string;
  queue: string;
  name: string;
  data: Envelope;
  priority: number;
  createdAt: number;
  runAt: number;
  state: TaskState;
  run: Run;
  /** Where the task's job is, if it has a job. */
  place?: Place;
  /** Set when `state` comes from the task's hold and not from its job. */
  hold?: Hold;
}

export function fromNewJob({ queue, name, data, opts }: NewJob): StoredTask {
  return {
    id: opts.jobId,
    queue,
    name,
    data,
    priority: opts.priority,
    createdAt: opts.timestamp,
    runAt: opts.timestamp + opts.delay,
    state: 'queued',
    run: { attempts: 0 },
  };
}

export function fromJob(job: JobRecord, place: Place): StoredTask {
  // A worker claims a waiting continuation of format 1 only to give it a hold, so it is not running.
  const seenAt = place === 'active' && followsInQueue(job) ? 'waiting' : place;
  const state = stateOf(seenAt, job.data.cancel, job.failedReason);
  const cancel = state === 'cancelled' ? job.data.cancel : undefined;
  return {
    id: String(job.id),
    queue: job.queueName,
    name: job.name,
    data: job.data,
    priority: job.priority || DEFAULT_PRIORITY,
    createdAt: job.timestamp,
    runAt: dueAt(job),
    state,
    place,
    run: {
      attempts: cancel?.attempts ?? attemptsOf(job, state),
      progress: recordOf(job).progress,
      result: job.returnvalue ?? undefined,
      error: cancel ? CANCELLED + cancel.reason : job.failedReason,
      startedAt: job.processedOn,
      finishedAt:
        cancel?.attempts === undefined
          ? (job.finishedOn ?? cancel?.at)
          : cancel.at,
    },
  };
}

/** BullMQ counts every failure as an attempt. But a task expires before an attempt, not in one. */
function attemptsOf(
  { attemptsMade, failedReason }: JobRecord,
  state: TaskState,
): number {
  if (state === 'running') return attemptsMade + 1;
  const hasExpired =
    state === 'failed' &&
    failedReason?.startsWith(`${TaskExpiredError.name}: `);
  return attemptsMade - (hasExpired ? 1 : 0);
}

/** What a job's place means, given its cancel flag and its stored error. */
export function stateOf(
  place: Place,
  cancel?: CancelFlag | null,
  error?: string | null,
): TaskState {
  if (place === 'failed' && cancel && error?.startsWith(CANCELLED))
    return 'cancelled';
  // Format 1 only flagged a cancelled job, and left it where it was.
  if (place !== 'completed' && cancel?.attempts !== undefined)
    return 'cancelled';
  return PLACES[place];
}

/** The task of a hold that was loaded with its `data`. */
export function fromHold(hold: Hold): StoredTask {
  const { id, queue, name, priority, createdAt, runAt, counts } = hold;
  const run: Run = JSON.parse(hold.run ?? '{"attempts":0}');
  if (counts) {
    const { total, succeeded, failed, cancelled } = counts;
    run.progress = JSON.stringify({ total, succeeded, failed, cancelled });
  }
  return {
    id,
    queue,
    name,
    data: JSON.parse(hold.data ?? '{}'),
    priority,
    createdAt,
    runAt,
    state: STAGES[hold.stage],
    run: { ...run, finishedAt: run.finishedAt ?? hold.endedAt },
    hold,
  };
}

/**
 * The task's size for `toPages`, which bounds the work that is done at once under the holds lock. A page then
 * has about a thousand holds, or one large batch, or a few megabytes of payloads.
 */
export function weightOf({ data, hold }: StoredTask): number {
  return data.payload.length + (hold?.counts?.total ?? 1) * (PAGE_BYTES / 1000);
}

/** A hold for a task that is in its queue, and whose tags are in the index already. */
export function holdOf(task: StoredTask, terms: Terms): Hold {
  const { id, queue, name, data, priority, createdAt, runAt } = task;
  const opts = {
    jobId: id,
    timestamp: createdAt,
    delay: runAt - createdAt,
    priority,
  };
  // These flags describe the job, and must not come back when the hold makes a new job.
  const {
    after: _after,
    cancel: _cancel,
    followed: _followed,
    round = 0,
    ...envelope
  } = data;
  return {
    ...toHold({ queue, name, data: envelope, opts }, terms),
    round,
    tags: undefined,
  };
}

/** What users see of a stored task. */
export function toTaskInfo(
  task: StoredTask,
  caller = callerOf(task),
): TaskInfo {
  const { id, name, state, createdAt, runAt } = task;
  const { attempts, progress, result, error, startedAt, finishedAt } = task.run;
  return {
    id,
    name,
    state,
    attempts,
    progress: progress ? decode(progress) : null,
    result: result ? decode(result) : null,
    error: error && state !== 'succeeded' ? fromStoredError(error) : null,
    caller,
    createdAt: new Date(createdAt),
    runAt: new Date(runAt),
    startedAt: attempts > 0 && startedAt ? new Date(startedAt) : null,
    finishedAt: isFinal(state) && finishedAt ? new Date(finishedAt) : null,
  };
}

/** A task that no request led to, such as a schedule's tick, has its own id as its correlation id. */
export function callerOf({
  id,
  data,
}: Pick<StoredTask, 'id' | 'data'>): Caller {
  return { roles: [], correlationId: id, ...JSON.parse(data.caller ?? '{}') };
}
