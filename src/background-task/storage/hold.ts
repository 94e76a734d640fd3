import type { Stage } from '../task-life.js';
import type { BatchProgress } from '../task.types.js';
import type { NewJob } from './envelope.js';

/** What a task waits for, and what waits for it. */
export interface Terms {
  /** Its predecessor, until that has let it go. With `ifFailed`, any other end drops the hold. */
  after?: {
    id: string;
    queue: string;
    runAnyway?: boolean;
    ifFailed?: boolean;
  };
  /** Tasks with the same key run at most `max` at a time. */
  key?: string;
  max?: number;
  /** The tasks of one debounce key or schedule are a series. They never overlap. */
  series?: string;
  /** While it is debounced: the time past which edits no longer put it off. Of a bulk action: when its lease ends. */
  latestAt?: number;
  batch?: string;
}

/** A row of `task_holds`, without its envelope. Times are in milliseconds. */
export interface Hold extends Terms {
  id: string;
  queue: string;
  name: string;
  stage: Stage;
  priority: number;
  createdAt: number;
  runAt: number;
  endedAt?: number;
  /** When the dispatcher should next look at it. Unset while only another task's end can move it. */
  lookAt?: number;
  /** How often it has been released. */
  round: number;
  /** It was in BullMQ first, and has a hold only because a continuation follows it. */
  adopted?: boolean;
  /** It was in BullMQ first, and its job sleeps there until the hold is released. */
  parked?: boolean;
  /** Cancelled because its predecessor did not succeed, so a retry of that one revives it. */
  orphaned?: boolean;
  /** Only a batch has them. */
  counts?: BatchProgress & { cancelAsked?: boolean };
  /** The `Envelope` as JSON. It is loaded only where it is needed. */
  data?: string;
  /** Once it has ended: its `Run` as JSON. It is loaded with `data`. */
  run?: string;
}

/** A `lookAt` ahead of all the tasks that merely fall due. */
export const AT_ONCE = 0;

/** The hold of a task that sets out to wait on these terms. */
export function toHold(
  { queue, name, data, opts }: NewJob,
  terms: Terms,
): Hold {
  const runAt = opts.timestamp + opts.delay;
  const stage = firstStage(terms, opts.delay > 0);
  return {
    ...terms,
    id: opts.jobId,
    queue,
    name,
    stage,
    priority: opts.priority,
    createdAt: opts.timestamp,
    runAt,
    lookAt: stage === 'awaiting' || stage === 'blocked' ? AT_ONCE : runAt,
    round: 0,
    data: JSON.stringify(data),
  };
}

function firstStage(terms: Terms, delayed: boolean): Stage {
  if (terms.after) return 'awaiting';
  if (terms.latestAt) return 'debouncing';
  return terms.key && !terms.series && !delayed ? 'blocked' : 'scheduled';
}

/** Why the task of this hold, or without one any task, is cancelled. */
export function cancelReasonOf(hold?: Hold): string {
  return hold?.orphaned
    ? `Its predecessor ${hold.after?.id} did not succeed`
    : 'The task was cancelled';
}

/** The job of a hold that was loaded with its `data`. */
export function toJob(hold: Hold): NewJob {
  const { id, queue, name, priority, createdAt, runAt, round } = hold;
  const data = JSON.parse(hold.data ?? '{}');
  return {
    queue,
    name,
    data: Object.assign(data, {
      round,
      keyed: hold.key ? true : undefined,
      delayMs: runAt - createdAt,
    }),
    opts: { jobId: id, timestamp: createdAt, delay: 0, priority },
  };
}
