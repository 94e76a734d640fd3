import type { IQueueBackend, Job, Queue } from 'bullmq';
import type { ScheduleRule, TaskAccess } from '../task.decorator.js';

// The stored form of a task. Tasks that are already stored must still open after any change here.

/**
 * The latest that this release can run. A worker leaves a later one alone, so a task is stored in the
 * earliest whose workers run it rightly. Those of version 1 know no settled payload, key or series.
 */
export const ENVELOPE_VERSION = 2;
export const SETTLED = { v: 2, settled: true };
/** For a job that has a key or a series, while no hold makes room for it there. */
export const KEYED_VERSION = 2;
export const DEFAULT_PRIORITY = 50;

/** A job's `data`. A running attempt never writes it. */
export interface Envelope extends Marks {
  v: number;
  /** The text from `encode`. */
  payload: string;
  /** The enqueue has applied the payload's transforms. Otherwise each run does. */
  settled?: boolean;
  /** Its schema would change or refuse what it gave, so a run cannot check the payload again. */
  transformed?: boolean;
  /** A `Caller` as JSON. The ticks of a declared schedule have none. */
  caller?: string;
  trace?: Readonly<Record<string, string>>;
  /** How long after its creation a task that was held was first due. The job itself has no delay. */
  delayMs?: number;
  /** With an idempotency key: tells the enqueue that won from its repeats. */
  nonce?: string;
  /** With an idempotency key: a hash of the payload as it was given, before any default was filled. */
  given?: string;
  /** Who reaches it, if not its owner alone, for a process that does not know the task. */
  access?: TaskAccess;
  /** The batch that it is a member of. */
  batch?: string;
  /** Of a run-time schedule. */
  tick?: Tick;
  /** How many failures, one after another, led to it through `TaskFailed`. */
  failures?: number;
}

/** The part of an envelope that changes after the enqueue. */
export interface Marks {
  /** Raised to `KEYED_VERSION`. */
  v?: number;
  /**
   * Its `attemptsStarted` when a worker that knows version 2 last gave it back. A job of version 2 that
   * is delayed after a later look was put back by a worker of version 1, and has no reason to wait.
   */
  look?: number;
  /** How often its hold has been released. It tells this life of the task from one before a retry. */
  round?: number;
  /** Its hold was released within a key's limit. */
  keyed?: boolean;
  /** Asks the worker that runs it to stop, and stays on a cancelled job. */
  cancel?: CancelMark;
  /** Changes with each `runNow`, so that a worker can tell that one came during a run. */
  wakeUp?: string;
  /** Since when its run has been waiting for another task in a slot that it cannot lend. */
  waitsSince?: number;
  /** Only in jobs of format 1: a predecessor that the job itself waits for. */
  after?: string;
  /** Only from a retry by the release of format 1: lost workers from before it, which no longer count. */
  forgivenStalls?: number;
}

/** The marks that an amendment never lowers, so that a late one does no harm. */
export const RISING_MARKS: (keyof Marks)[] = ['v', 'look'];

export interface CancelMark {
  reason: string;
  at: number;
  /** Only in jobs of format 1: the job counts as cancelled wherever it is, after so many attempts. */
  attempts?: number;
}

export interface Tick {
  at: number;
  rule: ScheduleRule;
  /** What a cron's `H` is drawn from. */
  seed: string;
}

/** A job's `progress`. Only the worker that has the job writes it. Its texts are from `encode`. */
export interface RunRecord {
  progress?: string;
  checkpoint?: string;
  /** Since when this attempt has been put off, because its calls could not be sent. */
  unsent?: { attempt: number; round?: number; since: number };
  /** Since when the workers that took it, up to this `look`, have not known it. */
  unknown?: { look: number; since: number };
  /** Only in jobs of format 1: the predecessor has succeeded. */
  released?: boolean;
}

/** A job's return value is the result as text from `encode`. */
export type TaskJob = Job<Envelope, string>;

export type JobQueue = Queue<
  Envelope,
  string,
  string,
  Envelope,
  string,
  string,
  IQueueBackend
>;

/** A task on its way into a queue. */
export interface NewJob {
  queue: string;
  name: string;
  data: Envelope;
  opts: { jobId: string; timestamp: number; delay: number; priority: number };
}

type Timed = Pick<TaskJob, 'data' | 'opts' | 'timestamp'>;

/** When the job was first due. */
export function dueAt({ data, opts, timestamp }: Timed): number {
  return timestamp + (data.delayMs ?? opts.delay ?? 0);
}

/** How long ago the job was first due. Negative before that. */
export function overdueMs(job: Timed): number {
  return Date.now() - dueAt(job);
}

export function recordOf({ progress }: Pick<TaskJob, 'progress'>): RunRecord {
  return (typeof progress === 'object' && progress) || {};
}

/** Whether the job is of format 1 and has yet to see its predecessor succeed. */
export function followsInQueue(
  job: Pick<TaskJob, 'data' | 'progress'>,
): boolean {
  return job.data.after !== undefined && !recordOf(job).released;
}
