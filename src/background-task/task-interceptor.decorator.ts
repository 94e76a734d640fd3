import { Injectable, type Type } from '@nestjs/common';
import type { InterceptedTask } from './task.types.js';

const INTERCEPTOR = Symbol('task interceptor');

/** What a `@TaskInterceptor` class is. What it returns or throws is the outcome of the attempt. */
export interface TaskInterceptorHandler {
  intercept(
    task: InterceptedTask,
    next: () => Promise<unknown>,
  ): Promise<unknown>;
}

export interface TaskInterceptorOptions {
  /** A lower one wraps a higher one. 0 by default. Equal ones go in the order that they are provided. */
  order?: number;
}

/** Wraps every attempt of every task, inside its scope. List it in any module's `providers`. */
export function TaskInterceptor(
  options: TaskInterceptorOptions = {},
): (target: Type<TaskInterceptorHandler>) => void {
  return (target) => {
    if (!Reflect.hasOwnMetadata('scope:options', target)) Injectable()(target);
    Reflect.defineMetadata(INTERCEPTOR, options, target);
  };
}

export function interceptorOptionsOf(
  type: unknown,
): TaskInterceptorOptions | undefined {
  return typeof type === 'function'
    ? Reflect.getOwnMetadata(INTERCEPTOR, type)
    : undefined;
}
