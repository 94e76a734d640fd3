import { Allow, IsInt, IsObject, IsString } from 'class-validator';
import type { Caller } from '../scope/index.js';
import type { TaskFailure } from './task.types.js';

/** Published when a task has failed for good. A `@Task({ on: TaskFailed })` runs as that task's caller. */
export class TaskFailed {
  @IsString()
  id: string;

  @IsString()
  name: string;

  @IsInt()
  attempts: number;

  @IsObject()
  error: TaskFailure;

  /** The payload as plain data. It is not validated, since an invalid payload may be the reason for the failure. */
  @Allow()
  payload: unknown;
}

/**
 * For each running task that descends from a subscriber of `TaskFailed`: how many failures in a row led to
 * it. The key is the task's caller object, so that a task which it enqueues can inherit the count.
 * `FailurePublisher` uses the count to end a chain of failures.
 */
export const failuresBefore = new WeakMap<Caller, number>();
