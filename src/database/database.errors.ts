import { ServiceUnavailableException } from '@nestjs/common';
import { isOutage } from './outage.js';

/** PostgreSQL is out of reach or read-only, or no connection came free in time. It answers as 503. */
export class DatabaseUnavailableError extends ServiceUnavailableException {
  readonly retryAfterMs = 1000;

  constructor(cause: unknown) {
    super('The database is unavailable.', { cause });
  }
}

/** A transaction was used in a way that cannot keep its promise. Nothing of it was committed. */
export class TransactionError extends Error {
  override readonly name = 'TransactionError';
}

export function rethrowOutage(error: unknown): never {
  throw isOutage(error) ? new DatabaseUnavailableError(error) : error;
}
