import { fieldOf, messageOf } from '../../common/index.js';
import {
  DatabaseUnavailableError,
  isOutage,
  Transaction,
} from '../../database/index.js';
import { QueueUnavailableError } from '../task.errors.js';

/** How long the queue's server may take to answer before it counts as down. */
export const ANSWER_TIMEOUT_MS = 2500;

/** Redis is there but cannot serve yet, or ioredis or BullMQ has lost the connection. */
const AWAY =
  /^(READONLY|LOADING|OOM|BUSY|MASTERDOWN|NOREPLICAS|MISCONF) |^(Stream isn't writeable|Connection is closed|Reached the max retries|Socket timeout|Command aborted)|-(READONLY|OOM|MISCONF) /;

/** Whether the error means that the queue's server is away or takes no writes, so that trying later can help. */
export function isQueueOutage(error: unknown): boolean {
  return (
    error instanceof QueueUnavailableError ||
    error instanceof DatabaseUnavailableError ||
    isOutage(error) ||
    fieldOf(error, 'name') === 'ConnectionClosedError' ||
    AWAY.test(messageOf(error))
  );
}

/** Turns an outage of the queue's server into the 503. Any other error comes through as itself. */
export function rethrowAsUnavailable(error: unknown): never {
  if (error instanceof QueueUnavailableError || !isQueueOutage(error))
    throw error;
  throw unavailable(
    error instanceof DatabaseUnavailableError ? error.cause : error,
  );
}

/**
 * Settles as the operation does, but with the 503 if the server is away or does not answer in time.
 * Inside a transaction there is no such deadline, since the statement may be waiting behind the caller's
 * own statements. The database's query timeout applies there.
 */
export function answered<T>(operation: Promise<T>): Promise<T> {
  return Transaction.current()
    ? operation.catch(rethrowAsUnavailable)
    : inTime(operation);
}

/** `answered` for an operation that is no part of any transaction. */
export function inTime<T>(operation: Promise<T>): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    const timer = setTimeout(
      // If this process stood still, the answer may have come meanwhile. So the sockets are read first.
      () => setImmediate(reject, unavailable(new Error('No answer in time'))),
      ANSWER_TIMEOUT_MS,
    );
    void operation.then(resolve, reject).then(() => clearTimeout(timer));
  }).catch(rethrowAsUnavailable);
}

export function unavailable(cause: unknown): QueueUnavailableError {
  return new QueueUnavailableError('The task queue is unavailable.', { cause });
}
