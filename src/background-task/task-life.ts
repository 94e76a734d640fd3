// The life of a task: every place where it can be, and what users are told it is there.
// docs/architecture.md draws the moves.

export const TASK_STATES = [
  'queued',
  'running',
  'succeeded',
  'failed',
  'cancelled',
] as const;

export type TaskState = (typeof TASK_STATES)[number];
export type FinalState = Exclude<TaskState, 'queued' | 'running'>;

export function isFinal(state: TaskState): state is FinalState {
  return state !== 'queued' && state !== 'running';
}

/** Where a task's job is in BullMQ, and the state that users see for it. Most tasks are only ever a job. */
export const PLACES = {
  /** Not due, snoozed or backing off. It moves to `waiting` when it is due or on `runNow`, and to `failed` on `cancel`. */
  delayed: 'queued',
  /** Due. It moves to `active` when a worker claims it, and to `failed` on `cancel`. */
  waiting: 'queued',
  /** Claimed by a worker, which holds its lock. It moves to any other place, by how the attempt ends. */
  active: 'running',
  completed: 'succeeded',
  /**
   * BullMQ has no cancelled state, so a cancelled job is here too, with its `cancel` flag. After a `retry`,
   * the dispatcher moves the job to `waiting`.
   */
  failed: 'failed',
} as const satisfies Record<string, TaskState>;

export type Place = keyof typeof PLACES;

/**
 * The stages of a hold, and the state that users see for each. A hold is a row in PostgreSQL that a task
 * has when it waits for other tasks, or when they wait for it. A task's hold moves down the first five
 * stages, skipping those that do not apply, and then to an end. `cancel` ends a held task at once, and a
 * released one through its job. `retry` starts an ended hold again.
 */
export const STAGES = {
  /** The task waits for its predecessor to end. */
  awaiting: 'queued',
  /** The task waits for its edits to stop. A later enqueue with the same debounce key replaces its payload. */
  debouncing: 'queued',
  /**
   * The task waits until it is due. If it has a debounce key or a schedule, it also waits until the previous
   * task of that key or schedule has ended.
   */
  scheduled: 'queued',
  /** The task waits for room in its concurrency key. */
  blocked: 'queued',
  /**
   * The task is a job in BullMQ, or is about to be, and its state is read from that job. It counts against
   * the limit of its concurrency key.
   */
  released: 'queued',
  /** Only for an undo task: the task whose step it undoes has not ended. Searches and counts leave it out. */
  standby: 'queued',
  /** Only for a batch: some of its members have not ended. `TaskReader` shows it as running once one of them has begun. */
  open: 'queued',
  /** Only for a bulk retry, cancel or delete that has not yet handled all its tasks. */
  working: 'running',
  succeeded: 'succeeded',
  failed: 'failed',
  cancelled: 'cancelled',
} as const satisfies Record<string, TaskState>;

export type Stage = keyof typeof STAGES;

/** The stages of a held task, which may not run yet. */
export const HELD: readonly Stage[] = [
  'awaiting',
  'debouncing',
  'scheduled',
  'blocked',
];
