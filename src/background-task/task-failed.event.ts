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

/** The `failures` of each running task's envelope, by the task's caller object. Every task that it enqueues inherits the number. */
export const failuresBefore = new WeakMap<Caller, number>();
