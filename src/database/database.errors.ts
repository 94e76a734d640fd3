import { ServiceUnavailableException } from '@nestjs/common';
import { isOutage } from './outage.js';

/** PostgreSQL is out of reach or read-only, or no connection came free in time. It answers as 503. */
export class DatabaseUnavailableError extends ServiceUnavailableException {
  readonly retryAfterMs = 1000;

  constructor(cause: unknown) {
    super('The database is unavailable.', { cause });
  }
}

/** A transaction was rolled back, or was used in a way in which its writes could not commit together. */
export class TransactionError extends Error {
  override readonly name = 'TransactionError';
}

export function rethrowOutage(error: unknown): never {
  throw isOutage(error) ? new DatabaseUnavailableError(error) : error;
}
