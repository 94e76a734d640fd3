import {
  BadRequestException,
  ConflictException,
  NotFoundException,
  ServiceUnavailableException,
} from '@nestjs/common';

/** Throw this from a task to fail it without further attempts. */
export class PermanentTaskError extends Error {
  override readonly name: string = 'PermanentTaskError';
  readonly retryable = false;
}

/** The reason on the signal of an attempt that outran `timeoutMs`. */
export class TaskTimeoutError extends Error {
  override readonly name = 'TaskTimeoutError';
}

/** The reason on the signal of an attempt whose task was cancelled. */
export class TaskCancelledError extends PermanentTaskError {
  override readonly name = 'TaskCancelledError';
}

/** The error of a task that failed because its `expiresAfterMs` passed before an attempt could start. */
export class TaskExpiredError extends PermanentTaskError {
  override readonly name = 'TaskExpiredError';
}

/** The reason on the signal of an attempt whose task may have gone to another worker. Its writes throw it too. */
export class LockLostError extends Error {
  override readonly name = 'LockLostError';

  constructor() {
    super(
      'This worker has lost its lock on the task, or could not renew it in time. Another worker may run the task by now.',
    );
  }
}

/** A payload, option, result or chunk that cannot be stored. The message names the field. 400. */
export class InvalidTaskError extends BadRequestException {
  readonly retryable = false;
}

/** No such task, or it is no longer kept. 404. */
export class TaskNotFoundError extends NotFoundException {
  constructor() {
    super('There is no task with this id.');
  }
}

/** The task's state forbids the action, or its idempotency key came with another payload. 409. */
export class TaskConflictError extends ConflictException {
  readonly retryable = false;
}

/** The queue's server is out of reach, or the backlog is full. 503 with `Retry-After`. */
export class QueueUnavailableError extends ServiceUnavailableException {
  readonly retryAfterMs = 1000;
}
