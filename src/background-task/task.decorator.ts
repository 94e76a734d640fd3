import { Injectable, type Type } from '@nestjs/common';
import type { Backoff, Schema } from '../common/index.js';
import type { Caller } from '../scope/index.js';

const TASK = Symbol('task');

/** `cron` has five fields, or six with seconds first. */
export type ScheduleRule =
  | { cron: string; /** An IANA name. UTC by default. */ timeZone?: string }
  | { everyMs: number };

/** Runs once per tick in the whole fleet. */
export type TaskSchedule<Payload = unknown> = ScheduleRule & {
  payload?: Payload;
  /** From 1, which runs first, to 100. 50 by default. */
  priority?: number;
};

export interface TaskConcurrency<Payload = unknown> {
  /** Tasks that give the same key share the limit. `undefined` means no limit. */
  key(payload: Payload, caller: Caller): string | number | undefined;
  /** Tasks at once for each key, in the whole fleet. With 1 they run strictly in order of arrival. */
  max: number;
  /** Task classes that name the same group share their keys. */
  group?: string;
}

export interface TaskDebounce<Payload = unknown> {
  /** Enqueues of one tenant that give the same key are merged. `undefined` means that this enqueue is not debounced. */
  key(payload: Payload, caller: Caller): string | number | undefined;
  /** The task runs once no enqueue with its key has come for this long. */
  quietMs: number;
  /** The task runs this long after the first enqueue at the latest. No limit by default. */
  maxWaitMs?: number;
}

export interface TaskUnique<Payload = unknown> {
  /** While a task of this name and key is unfinished, an enqueue returns that task. The key is the same for all tenants. `undefined` means no key. */
  key(payload: Payload, caller: Caller): string | number | undefined;
  /** The key also stays taken for this long after the first enqueue, even if the task has ended or is no longer kept. */
  forMs?: number;
}

/** What the caller who enqueued a task may do to it: everything (`owner`), only read it (`read`), or nothing (`admin`). Admins may always do everything. */
export type TaskAccess = 'owner' | 'read' | 'admin';

export interface TaskOptions<Payload = unknown, Input = Payload> {
  /** Stored with each task, so keep it when the class is renamed. */
  name: string;
  /** The task's earlier names, so that tasks which are still stored under them can run. */
  formerNames?: string[];
  /** A class-validator class, or a Standard Schema such as zod's. It is checked at enqueue and again at run. */
  payload?: Type<Payload> | Schema<Payload, Input>;
  /** Makes the task a subscriber of this event and its subclasses. The event is then its payload. */
  on?: Type<Payload>;
  /** A queue from `BackgroundTaskModule.registerQueue`. */
  queue?: string;
  /** The first run included. 10 by default. With `expiresAfterMs` it may be `Infinity`. */
  attempts?: number;
  /** By default 1 second, doubling up to 1 hour. */
  backoff?: Partial<Backoff>;
  /** For each attempt. 5 minutes by default. */
  timeoutMs?: number;
  /** Who may read or change the task under `/v1/tasks`. `owner` by default. */
  access?: TaskAccess;
  schedule?: TaskSchedule<NoInfer<Input>>;
  concurrency?: TaskConcurrency<NoInfer<Payload>>;
  debounce?: TaskDebounce<NoInfer<Payload>>;
  unique?: TaskUnique<NoInfer<Payload>>;
  /** Up to 10 texts by which `BackgroundTaskQueue.tagged` finds the task, such as `invoice:42`. */
  tags?(payload: NoInfer<Payload>, caller: Caller): string[];
  /** No attempt starts later than this after the task was first due. The task then fails with `TaskExpiredError`. */
  expiresAfterMs?: number;
}

/** Makes a class a background task. List it in any module's `providers`. */
export function Task<Payload = undefined, Input = Payload>(
  options: TaskOptions<Payload, Input>,
): (target: Type<{ run: (payload: Payload, task: never) => unknown }>) => void {
  return (target) => {
    if (!Reflect.hasOwnMetadata('scope:options', target)) Injectable()(target);
    Reflect.defineMetadata(TASK, options, target);
  };
}

export function taskOptionsOf(type: unknown): TaskOptions<object> | undefined {
  return typeof type === 'function'
    ? Reflect.getOwnMetadata(TASK, type)
    : undefined;
}
