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

/** Where a task's job is in BullMQ. Most tasks are only ever here. */
export const PLACES = {
  /** Not due, snoozed or backing off. To `waiting` in time or by `runNow`, to `failed` by `cancel`. */
  delayed: 'queued',
  /** Due. To `active` when a worker takes it, to `failed` by `cancel`. */
  waiting: 'queued',
  /** With a worker. To any other place, by how the attempt ends. */
  active: 'running',
  completed: 'succeeded',
  /** BullMQ knows no cancel, so a cancelled task is here too. To `waiting` by `retry`. */
  failed: 'failed',
} as const satisfies Record<string, TaskState>;

export type Place = keyof typeof PLACES;

/**
 * Where a task's hold is: its row in PostgreSQL, which a task has when it waits for another, or
 * another for it. A hold moves down this list and skips what does not apply. `cancel` ends it from
 * any stage, and `retry` starts it again.
 */
export const STAGES = {
  /** Until its predecessor has ended. */
  awaiting: 'queued',
  /** Until its edits stop. A later enqueue with the same key replaces its payload. */
  debouncing: 'queued',
  /** Until it is due, and the task before it in its series has ended. */
  scheduled: 'queued',
  /** Until its key has room. */
  blocked: 'queued',
  /** In BullMQ, or on its way there. Its job tells the state, and it takes up room in its key. */
  released: 'queued',
  /** A batch, until all its members have ended. */
  open: 'queued',
  /** A bulk retry or cancel, until it has got through its tasks. */
  working: 'running',
  succeeded: 'succeeded',
  failed: 'failed',
  cancelled: 'cancelled',
} as const satisfies Record<string, TaskState>;

export type Stage = keyof typeof STAGES;

/** The stages of a task that may not run yet. */
export const HELD: readonly Stage[] = [
  'awaiting',
  'debouncing',
  'scheduled',
  'blocked',
];
