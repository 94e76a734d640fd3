import type { Stage } from '../../task-life.js';
import type { BatchProgress } from '../../task.types.js';
import type { NewJob } from '../envelope.js';

/** What a task has to wait for, and what it belongs to. */
export interface Terms {
  /** The task's predecessor. It is cleared when the predecessor's end lets the task go on. */
  after?: {
    id: string;
    queue: string;
    /** Run however the predecessor ends. */
    runAnyway?: boolean;
    /** Run only if the predecessor fails. Any other end removes this hold without a trace. */
    ifFailed?: boolean;
  };
  /**
   * The predecessor's id. Unlike `after`, it is never cleared, so that retention keeps the predecessor until
   * this task has ended.
   */
  follows?: string;
  /** The hash of the task's concurrency key. */
  key?: string;
  /** The key's limit when the task was enqueued. It applies where the dispatcher does not know the task's class. */
  max?: number;
  /** The id of the task's debounce key or schedule. Tasks of one series never overlap. */
  series?: string;
  /** For a debounced task: edits postpone its run up to this time, and no further. */
  debounceDeadline?: number;
  /** The id of the batch that the task is a member of. */
  batch?: string;
}

/**
 * A row of `task_holds`. A task has a hold when it must wait for something other than a time, or when
 * something waits for its end. Times are in milliseconds.
 */
export interface Hold extends Terms {
  id: string;
  queue: string;
  name: string;
  stage: Stage;
  priority: number;
  createdAt: number;
  runAt: number;
  endedAt?: number;
  /** When the dispatcher should next check this hold. It is unset while only another task's end can move the hold. */
  checkAt?: number;
  /**
   * A number that rises with each release and each retry. The job carries the number of its release,
   * so that a repeated delivery, or an end from before a retry, can be told from a new one.
   */
  round: number;
  /** The task is an ordinary job. It has this hold only because a continuation waits for its end. */
  predecessorOnly?: boolean;
  /** The task reached its queue before it got this hold. Its job is delayed there until the hold is released. */
  hasSleepingJob?: boolean;
  /** The task was cancelled because its predecessor did not succeed. A retry of the predecessor revives it. */
  cancelledByPredecessor?: boolean;
  /** Only a batch has counts. */
  counts?: BatchProgress & { cancelAsked?: boolean };
  /** The `Envelope` as JSON. It can be large, so it is loaded only where it is needed. */
  data?: string;
  /**
   * The envelope's tags, which the insert adds to `task_tags`. They are no column of `task_holds`, so a
   * loaded hold lacks them.
   */
  tags?: string[];
  /** Once the task has ended: its `Run` as JSON. It is loaded with `data`. */
  run?: string;
}

/**
 * A `checkAt` that sorts before every real time, so the dispatcher checks the hold ahead of those that have
 * merely fallen due.
 */
export const AT_ONCE = 0;

/** The hold of a task that begins to wait on these terms. */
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
    checkAt: stage === 'awaiting' || stage === 'blocked' ? AT_ONCE : runAt,
    round: 0,
    data: JSON.stringify(data),
    tags: data.tags,
  };
}

function firstStage(terms: Terms, delayed: boolean): Stage {
  if (terms.after) return 'awaiting';
  if (terms.debounceDeadline) return 'debouncing';
  return terms.key && !terms.series && !delayed ? 'blocked' : 'scheduled';
}

/** The message for a cancelled task, given its hold if it has one. */
export function cancelReasonOf(hold?: Hold): string {
  return hold?.cancelledByPredecessor
    ? `Its predecessor ${hold.after?.id} did not succeed`
    : 'The task was cancelled';
}

/** The job of a released hold that was loaded with its `data`. */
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
      retriedAt: round > 1 ? Date.now() : undefined,
    }),
    opts: { jobId: id, timestamp: createdAt, delay: 0, priority },
  };
}
