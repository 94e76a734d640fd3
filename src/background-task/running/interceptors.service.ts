import { Injectable } from '@nestjs/common';
import { StartupError } from '../../common/index.js';
import type { Resolve } from '../../scope/index.js';
import { Declarations, type Token } from '../declarations.service.js';
import {
  interceptorOptionsOf,
  type TaskInterceptorHandler,
} from '../task-interceptor.decorator.js';
import { PermanentTaskError } from '../task.errors.js';
import type { InterceptedTask } from '../task.types.js';

/** The `@TaskInterceptor` classes of every module. A faulty one fails start-up. */
@Injectable()
export class Interceptors {
  /** The outermost first. */
  private readonly tokens: Token[];

  constructor(declarations: Declarations) {
    const found = declarations.find<TaskInterceptorHandler>(
      '@TaskInterceptor',
      (type) => interceptorOptionsOf(type) !== undefined,
    );
    this.tokens = [...found]
      .map(([type, token]) => {
        const { order = 0 } = interceptorOptionsOf(type) ?? {};
        if (
          typeof type.prototype.intercept === 'function' &&
          Number.isFinite(order)
        )
          return { token, order };
        throw new StartupError(
          `@TaskInterceptor on ${type.name}: the class needs an intercept method, and order must be a number.`,
        );
      })
      .sort((a, b) => a.order - b.order)
      .map(({ token }) => token);
  }

  /** Runs `run` inside all the interceptors. Each is made only when the one around it calls `next`, so its constructor sees what that one has set up. */
  around(
    task: InterceptedTask,
    resolve: Resolve,
    run: () => Promise<unknown>,
    from = 0,
  ): Promise<unknown> {
    if (from === this.tokens.length) return run();
    return resolve<TaskInterceptorHandler>(this.tokens[from]).then((each) =>
      through(each, task, () => this.around(task, resolve, run, from + 1)),
    );
  }
}

/** Calls one interceptor. If it returns without awaiting `next`, the attempt fails, since a task that is still running would count as a success. */
async function through(
  interceptor: TaskInterceptorHandler,
  task: InterceptedTask,
  next: () => Promise<unknown>,
): Promise<unknown> {
  const fault = (): Error =>
    new PermanentTaskError(
      `The interceptor ${interceptor.constructor.name} returned before its task had ended. Return or await next().`,
    );
  let running: Promise<unknown> | undefined;
  let hasReturned = false;
  const result = await interceptor.intercept(task, () =>
    hasReturned
      ? Promise.reject(fault())
      : (running = next().finally(() => (running = undefined))),
  );
  hasReturned = true;
  if (!running) return result;
  await running.catch(() => {}); // the task keeps its scope, its slot and its key until it has ended
  throw fault();
}
