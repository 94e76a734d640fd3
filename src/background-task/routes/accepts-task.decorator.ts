import {
  applyDecorators,
  createParamDecorator,
  HttpCode,
  HttpStatus,
  UseInterceptors,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { ApiAcceptedResponse, ApiHeader } from '@nestjs/swagger';
import type { Request, Response } from 'express';
import { map } from 'rxjs';
import { callerToCarry } from '../../scope/index.js';
import { withoutTaskSecrets } from '../operations/shown.js';
import type { TaskInfo } from '../task.types.js';
import { TaskDto } from './task.dto.js';

const answerWithTask: NestInterceptor<
  TaskInfo & { repeated?: boolean },
  TaskDto
> = {
  intercept: (context, next) =>
    next.handle().pipe(
      map((task) => {
        const response = context.switchToHttp().getResponse<Response>();
        response.setHeader('Location', `/v1/tasks/${task.id}`);
        if (task.repeated) response.setHeader('Idempotent-Replayed', 'true');
        return TaskDto.from(shownToCaller(task));
      }),
    ),
};

function shownToCaller(task: TaskInfo & { repeated?: boolean }): TaskInfo {
  const { subject, tenant } = callerToCarry();
  const isOwn =
    task.caller.subject === subject && task.caller.tenant === tenant;
  // A repeat of a unique task may be a task that another caller has enqueued. Anonymous callers
  // cannot be told apart, so each of them counts as another caller.
  if (task.repeated && (!isOwn || subject === undefined))
    return { ...task, result: null, progress: null, error: null };
  // An operator may cancel, retry or wake another caller's task.
  return isOwn ? task : withoutTaskSecrets(task);
}

/** For a route that returns a task: it answers 202, with the task and its `Location`. */
export function AcceptsTask(): MethodDecorator {
  return applyDecorators(
    HttpCode(HttpStatus.ACCEPTED),
    UseInterceptors(answerWithTask),
    ApiAcceptedResponse({
      type: TaskDto,
      description: 'The task is stored',
      headers: {
        Location: {
          description: 'Where to follow the task',
          schema: { type: 'string' },
        },
      },
    }),
  );
}

/** The request's `Idempotency-Key` header, if it has one, to pass on to `enqueue`. */
export const IdempotencyKey: () => ParameterDecorator = createParamDecorator(
  (_data: unknown, context: ExecutionContext) =>
    context.switchToHttp().getRequest<Request>().header('Idempotency-Key'),
  [
    (target, key = '') => {
      const description = 'Repeats with the same key return the first task';
      const method = Object.getOwnPropertyDescriptor(target, key) ?? {};
      ApiHeader({ name: 'Idempotency-Key', required: false, description })(
        target,
        key,
        method,
      );
    },
  ],
);
