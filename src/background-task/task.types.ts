import type { Type } from '@nestjs/common';
import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { Caller } from '../scope/index.js';
import type { TaskState } from './task-life.js';

/** The shape that a `@Task` class must have. */
export interface TaskHandler {
  run(payload: never, task: never): unknown;
}

declare const INPUT: unique symbol;

/**
 * The type of `run`'s payload for a task with a schema. `run` gets the schema's output, and `enqueue` takes
 * the schema's input.
 */
export type Parsed<S extends StandardSchemaV1> = From<
  StandardSchemaV1.InferOutput<S>,
  StandardSchemaV1.InferInput<S>
>;

type From<Output, Input> = Output extends null | undefined
  ? Output
  : Output & { readonly [INPUT]?: [Input] };

type InputOf<Payload> = Payload extends unknown
  ? typeof INPUT extends keyof Payload
    ? Payload extends { readonly [INPUT]?: [infer Input] }
      ? Input | Payload
      : Payload
    : Payload
  : never;

/** What a task is enqueued with. */
export type PayloadOf<T extends TaskHandler> = InputOf<Parameters<T['run']>[0]>;
export type ResultOf<T extends TaskHandler> = Awaited<ReturnType<T['run']>>;

/** The second argument of `run`. Values given to its methods must be plain data. */
export interface TaskContext<Checkpoint = unknown> {
  /** The same on every attempt, so it serves as an idempotency key. */
  readonly id: string;
  /** Starts at 1. A run cut short by a deploy or a crash does not use one up. */
  readonly attempt: number;
  /** Aborts on timeout, on cancel, when a shutdown's grace is over, and when the worker may have lost its lock. */
  readonly signal: AbortSignal;
  /** The last value passed to `checkpoint`, in this attempt or an earlier one, that no rollback has undone. */
  readonly lastCheckpoint: Checkpoint | undefined;
  /** The time of the tick that this task is for, if a schedule made it. */
  readonly scheduledFor: Date | undefined;
  /** Replaces the task's `progress`. A failure to store it is only logged. It rejects once the attempt has ended. */
  progress(value: unknown): Promise<void>;
  /** Adds a partial result for those who watch the task. */
  emit(chunk: unknown): Promise<void>;
  /** Stores where the next attempt should resume. Inside a transaction, it does so once that has committed. */
  checkpoint(state: Checkpoint): Promise<void>;
  /**
   * Return this from `run` to have it run again after so many milliseconds or at that time, or
   * sooner on `runNow`. The task keeps its id, its checkpoint and its key, and uses no attempt.
   */
  snooze(until: number | Date): never;
  /**
   * Runs `work` and stores its result, which must be plain data. Later runs of the task get the stored
   * result, and `work` is not called again. Each step of a task needs a name of its own.
   */
  step<Result, Undo extends TaskHandler = never>(
    name: string,
    work: (step: StepContext) => Result | PromiseLike<Result>,
    options?: StepOptions<UndoOf<NoInfer<Result>, Undo>>,
  ): Promise<Result>;
  /**
   * Waits for so many milliseconds from when it is first reached, or until that time. Meanwhile the task
   * takes no slot and uses no attempt. It then runs again from the top, and its finished steps are skipped.
   */
  sleep(name: string, until: number | Date): Promise<SleepEnd>;
}

export interface StepContext {
  /** It differs for each task and step, and is the same on every attempt. Pass it to the service that the step calls. */
  readonly idempotencyKey: string;
}

export interface StepOptions<Undo = Type<TaskHandler>> {
  /** The step's writes, its enqueues and its result commit together, so its effect on the database happens exactly once. */
  transaction?: boolean;
  /** A task class whose payload is the step's result. It runs if the task fails or is cancelled after the step has finished. */
  undo?: Undo;
}

/** The class `Undo`, provided that its `run` takes a `Result`. A schema's input does not do, since the result is not transformed. */
type UndoOf<Result, Undo extends TaskHandler> = Type<Undo> &
  (Parameters<Undo['run']> extends []
    ? unknown
    : // If the step's function has an unannotated parameter, TypeScript first checks the call without that function. `Result` is then `unknown`, which must pass.
      unknown extends Result
      ? unknown
      : [Result] extends [Parameters<Undo['run']>[0]]
        ? unknown
        : "The undo task's payload must be the step's result");

/** `woken` means that `runNow` has ended the sleep. */
export type SleepEnd = 'elapsed' | 'woken';

/** What `@Inject(REQUEST)` gives inside a task. */
export interface TaskRequest {
  readonly id: string;
  readonly name: string;
  readonly attempt: number;
  readonly caller: Caller;
}

/** What a `@TaskInterceptor` is told of an attempt. */
export interface InterceptedTask extends TaskRequest {
  /** As `run` gets it. */
  readonly payload: unknown;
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
  /** No attempt starts later than this after the task was first due. It overrides the class's option. */
  expiresAfterMs?: number;
  /** The id of a task or batch that must end first. */
  after?: string;
  /** What becomes of this task if the one in `after` does not succeed. `cancel` by default. */
  onFailure?: 'cancel' | 'run';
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
  /**
   * `true` if the enqueue stored no new task and returned an earlier one: a task with the same idempotency
   * key or unique key, or the debounced task that it was merged into.
   */
  repeated: boolean;
}

export interface BatchProgress {
  total: number;
  succeeded: number;
  failed: number;
  cancelled: number;
}

/** A batch: the task that ends when all its members have ended. `Result` is the type of a member's result. */
export interface EnqueuedBatch<Result = unknown> extends EnqueuedTask<null> {
  progress: BatchProgress;
  /** Never set. It only carries the type to `tasksOf`. */
  readonly memberResult?: Result;
}

/** States and progress that pass quickly may be skipped. Retained chunks never are. */
export type TaskEvent<Result = unknown> =
  | { type: 'state'; task: TaskInfo<Result> }
  | { type: 'progress'; progress: unknown }
  | { type: 'chunk'; index: number; chunk: unknown };
