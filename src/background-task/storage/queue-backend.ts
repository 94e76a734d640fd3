import {
  createPostgresBackend,
  getDefaultBackendFactory,
  isPgPool,
  setDefaultBackendFactory,
  type BackendFactory,
  type ConnectionOptions,
} from 'bullmq';
import { QueueUnavailableError } from '../task.errors.js';

/** How long the queue's server may take to answer before it counts as down. */
export const ANSWER_TIMEOUT_MS = 2500;

/** The server that holds the queues: PostgreSQL or Redis. */
export abstract class QueueBackend {
  /** For producers and readers. It fails at once when the server is down and holds nothing back. */
  abstract readonly connection: ConnectionOptions;
  /** For workers and event subscriptions, which wait for the server to return. */
  abstract readonly patientConnection: ConnectionOptions;
  /** Writes in the surrounding transaction, where the queue shares the application's database. */
  abstract readonly transactionConnection?: ConnectionOptions;

  /** Throws when the server is down. Resolves with what is wrong with its set-up, if anything. */
  abstract check(): Promise<string | undefined>;
}

// @nestjs/bullmq can be given a backend only through this process-wide default. Choosing by the
// connection leaves any other BullMQ queue in the process as it was.
const otherwise = getDefaultBackendFactory();
const byConnection: BackendFactory = (name, options, kind) =>
  isPgPool(options.connection)
    ? createPostgresBackend(
        name,
        { ...options, connection: options.connection },
        kind,
      )
    : otherwise(name, options, kind);
setDefaultBackendFactory(byConnection);

/** Turns a failure or a silence of the queue's server into the 503. */
export function answered<T>(operation: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const fail = (cause: unknown): void => {
      clearTimeout(timer);
      reject(
        new QueueUnavailableError('The task queue is unavailable.', { cause }),
      );
    };
    const timer = setTimeout(
      () => fail(new Error('No answer in time')),
      ANSWER_TIMEOUT_MS,
    );
    operation.then((value) => {
      clearTimeout(timer);
      resolve(value);
    }, fail);
  });
}
