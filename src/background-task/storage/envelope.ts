import type { IQueueBackend, Job, Queue } from 'bullmq';
import type { ScheduleRule, TaskAccess } from '../task.decorator.js';

// The stored form of a task in BullMQ. Tasks that are already stored must still open after any change
// here, so no field is ever renamed. "Format 1" is what the starter's first version stored.

/** The newest envelope version that this release can run. A worker keeps a newer one for a worker that knows it. */
export const ENVELOPE_VERSION = 2;
/** The envelope fields of a payload whose transforms were applied at the enqueue. */
export const SETTLED = { v: 2, settled: true };
export const DEFAULT_PRIORITY = 50;

/** A job's `data`: the task's payload, its caller and its flags. */
export interface Envelope extends Flags {
  v: number;
  /** The text from `encode`. */
  payload: string;
  /** The enqueue has applied the payload's transforms. Otherwise each run applies them. */
  settled?: boolean;
  /** The payload's schema would change or refuse its own output, so a run cannot check the payload again. */
  transformed?: boolean;
  /** A `Caller` as JSON. The ticks of a declared schedule have none. */
  caller?: string;
  trace?: Readonly<Record<string, string>>;
  /** For a task that was held: how long after its creation it was first due. Its job has no delay of its own. */
  delayMs?: number;
  /** With an idempotency key: a random value, by which an enqueue can tell whether it stored this task. */
  nonce?: string;
  /** With an idempotency key: the hash of the payload as the caller passed it, before any default was filled in. */
  given?: string;
  /** The task's `access` option, for a process that does not know its class. Unset means `owner`. */
  access?: TaskAccess;
  /** The id of the batch that the task is a member of. */
  batch?: string;
  /** Set when a schedule made the task. */
  tick?: Tick;
  /** What the class's `tags` gave. It is unset if there are none. */
  tags?: string[];
  /** The hash of the task's unique key. */
  unique?: string;
  /** The enqueue's own option, which overrides that of the class. */
  expiresAfterMs?: number;
  /** How many failures in a row led to this task, each through a subscriber of `TaskFailed`. */
  failures?: number;
}

/** The fields of an envelope that change after the enqueue, through `Jobs.amend`. */
export interface Flags {
  /** The `round` of the hold that released this job. A job that never had a hold has none. */
  round?: number;
  /** The job's hold has a concurrency key, and was released within that key's limit. */
  keyed?: boolean;
  /** A continuation waits for this ordinary task, so its worker must report its end to the dispatcher. */
  followed?: boolean;
  /** Asks the worker that runs the job to stop. It stays on a cancelled job. */
  cancel?: CancelFlag;
  /** A new random value with each wake-up of any kind, so that a worker can tell that one came during a run. */
  wakeUp?: string;
  /** A new random value with each `runNow` of a delayed job. A `sleep` tells by it that it was ended early. */
  woken?: string;
  /** The same for a `runNow` that finds the job due or running. It ends the task's next `sleep`. */
  wokenEarly?: string;
  /** The same for each skip of `fastForward`. */
  skipped?: string;
  /** When the task was last retried by hand. Its `expiresAfterMs` then counts from this time. */
  retriedAt?: number;
  /** Since when the run has been in `waitFor` while it counts against a fleet-wide limit. */
  waitsSince?: number;
  /** Written only for workers of the previous release. `OutcomeReporter.beforeDelay` gives the reason. */
  look?: number;
  /** Only in format 1, where a continuation was a job: the id of its predecessor. */
  after?: string;
  /** Only in format 1: how many lost workers came before a manual retry, and no longer count. */
  forgivenStalls?: number;
}

export interface CancelFlag {
  reason: string;
  at: number;
  /** Only in format 1, which did not move a cancelled job: the attempts that it had used. */
  attempts?: number;
}

/** One firing of a schedule. */
export interface Tick {
  at: number;
  rule: ScheduleRule;
  /** A cron's `H` stands for a value that is derived from this text, and so stays the same. */
  seed: string;
}

/** A job's `progress`. Only the worker that holds the job's lock writes it. Its texts are from `encode`. */
export interface RunRecord {
  progress?: string;
  checkpoint?: string;
  /** Since when this attempt has been postponed, because its client could not send a call. */
  unsent?: { attempt: number; round?: number; since: number };
  /**
   * Since when workers have claimed the job without knowing its task. `look` is the job's
   * `attemptsStarted` at the last such claim, which shows whether another worker has run it since.
   */
  unknown?: { look: number; since: number };
  /** Only in format 1: the predecessor has succeeded. */
  released?: boolean;
}

/** A job's return value is the task's result, as text from `encode`. */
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

/** Whether the job is a continuation of format 1 that has not yet seen its predecessor succeed. */
export function followsInQueue(
  job: Pick<TaskJob, 'data' | 'progress'>,
): boolean {
  return job.data.after !== undefined && !recordOf(job).released;
}
