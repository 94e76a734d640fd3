import type { Caller } from '../scope/index.js';

/** What a `@Task` class is. */
export interface TaskHandler {
  run(payload: never, task: never): unknown;
}

export type PayloadOf<T extends TaskHandler> = Parameters<T['run']>[0];
export type ResultOf<T extends TaskHandler> = Awaited<ReturnType<T['run']>>;

/** The second argument of `run`. Values given to its methods must be plain data. */
export interface TaskContext<Checkpoint = unknown> {
  /** The same on every attempt, so it serves as an idempotency key. */
  readonly id: string;
  /** Starts at 1. A run cut short by a deploy or a crash does not use one up. */
  readonly attempt: number;
  /** Aborts on timeout, on cancel, and when a shutdown's grace is over. */
  readonly signal: AbortSignal;
  /** What `checkpoint` last stored, in this attempt or an earlier one. */
  readonly lastCheckpoint: Checkpoint | undefined;
  /** Replaces the task's `progress`. A failure to store it is logged, not thrown. */
  progress(value: unknown): Promise<void>;
  /** Adds a partial result for those who watch the task. */
  emit(chunk: unknown): Promise<void>;
  /** Stores where the next attempt should resume. */
  checkpoint(state: Checkpoint): Promise<void>;
}

/** What `@Inject(REQUEST)` gives inside a task. */
export interface TaskRequest {
  readonly id: string;
  readonly name: string;
  readonly attempt: number;
  readonly caller: Caller;
}

export interface EnqueueOptions {
  /** Run no sooner than this long from now. */
  delayMs?: number;
  /** Run no sooner than this. */
  runAt?: Date;
  /** From 1, which runs first, to 100. 50 by default. */
  priority?: number;
  /**
   * Makes repeats return the first task instead of adding another, for as long as that task is
   * kept. Keys are separate for each caller and task name.
   */
  idempotencyKey?: string;
  /** The id of a task that must succeed first. If it does not, this one is cancelled. */
  after?: string;
}

export const TASK_STATES = [
  'queued',
  'running',
  'succeeded',
  'failed',
  'cancelled',
] as const;

export type TaskState = (typeof TASK_STATES)[number];

export function isFinal(state: TaskState): boolean {
  return state !== 'queued' && state !== 'running';
}

export interface TaskFailure {
  name: string;
  message: string;
}

/** A task as it stood when it was read. */
export interface TaskInfo<Result = unknown> {
  id: string;
  name: string;
  state: TaskState;
  /** The attempts used, a running one included. */
  attempts: number;
  progress: unknown;
  result: Result | null;
  /** Why the last attempt failed, also while the next one is awaited. */
  error: TaskFailure | null;
  caller: Caller;
  createdAt: Date;
  /** When it was first due. */
  runAt: Date;
  startedAt: Date | null;
  finishedAt: Date | null;
}

export interface EnqueuedTask<Result = unknown> extends TaskInfo<Result> {
  /** `true` when the idempotency key had been used, and this is the earlier task. */
  repeated: boolean;
}

/** States and progress that pass quickly may be skipped. Retained chunks never are. */
export type TaskEvent<Result = unknown> =
  | { type: 'state'; task: TaskInfo<Result> }
  | { type: 'progress'; progress: unknown }
  | { type: 'chunk'; index: number; chunk: unknown };
