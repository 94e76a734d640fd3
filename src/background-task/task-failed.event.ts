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

  /** As it was stored, without its class. It may be the very reason for the failure. */
  @Allow()
  payload: unknown;
}

/** The `failures` of a running task's envelope, by its caller, which all that it enqueues carries. */
export const failuresBefore = new WeakMap<Caller, number>();
