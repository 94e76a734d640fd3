import {
  getDefaultBackendFactory,
  setDefaultBackendFactory,
  type BackendFactory,
  type ConnectionOptions,
  type IQueueBackend,
} from 'bullmq';
import { fieldOf } from '../../common/index.js';
import type { ClaimOptions, Claims } from './claims.js';
import type { TaskJob } from './envelope.js';
import type { Jobs } from './jobs.js';

/** The server that holds the queues: PostgreSQL or Redis. */
export abstract class QueueBackend {
  /** For producers and readers. It fails at once when the server is down and holds nothing back. */
  abstract readonly connection: ConnectionOptions;
  /** For workers and event subscriptions, which wait for the server to return. */
  abstract readonly patientConnection: ConnectionOptions;
  /** What BullMQ puts before its keys. */
  abstract readonly prefix: string;
  /** Names this backend and prefix in the task tables, which two backends or prefixes may share. */
  abstract readonly realm: string;
  /** Whether `jobs` joins the surrounding transaction, because it shares the application's database. */
  abstract readonly transactional: boolean;
  /** Whether the server can push events. Otherwise watchers only poll. */
  abstract readonly notifies: boolean;
  /** An idle worker asks for work after this long even if nothing has woken it, in case a notification was lost. */
  abstract readonly idleWaitMs: number;
  abstract readonly jobs: Jobs;

  /** The claims of one worker. `own` is BullMQ's backend object for that worker. */
  abstract claimsOf(
    queue: string,
    options: ClaimOptions,
    own: IQueueBackend,
  ): Claims;

  /**
   * A query that finds a row only while the worker still has the job's lock. A task's transaction runs it
   * before it commits. Redis has no such query, and gives `undefined`.
   */
  abstract proofOfLock(job: TaskJob): string | undefined;

  /** Calls `listener` whenever a lost connection is back, if the server can have forgotten its locks meanwhile. */
  abstract onReconnect(listener: () => void): void;

  /** Throws when the server could not take a task. Resolves with what is wrong with its set-up, if anything. */
  abstract check(): Promise<string | undefined>;
}

/** A connection that brings its own kind of BullMQ backend has the factory under this key. */
export const OWN_BACKEND = Symbol('own backend');

// @nestjs/bullmq can be given a backend only through this process-wide default. Choosing by the
// connection leaves any other BullMQ queue in the process as it was.
const otherwise = getDefaultBackendFactory();
const byConnection: BackendFactory = (name, options, kind) => {
  const own = fieldOf(options.connection, OWN_BACKEND);
  return (typeof own === 'function' ? own : otherwise)(name, options, kind);
};
setDefaultBackendFactory(byConnection);
