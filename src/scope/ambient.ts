import { AsyncLocalStorage } from 'node:async_hooks';
import type { Cancellation } from './cancellation.js';
import type { Lease } from './lease.js';

/** Who asked for the work. These plain fields are all that crosses from a request into a task. */
export interface Caller {
  /** Unset for anonymous requests, and for work that the application started itself. */
  readonly subject?: string;
  readonly roles: readonly string[];
  readonly tenant?: string;
  /** The request's `X-Request-Id`. It follows the work into tasks, logs and outbound calls. */
  readonly correlationId: string;
}

/** One request, one attempt of a task, or one `ScopeRunner.run`. */
export interface ScopeState {
  caller: Caller;
  readonly cancellation: Cancellation;
  /** The W3C trace headers that the work arrived with. */
  readonly trace?: Readonly<Record<string, string>>;
  /** Added to every log line written inside the scope. */
  readonly logFields?: Readonly<Record<string, unknown>>;
  /** Set when the work was cancelled and did not stop, so that its late writes can be refused. */
  abandoned?: boolean;
  /** Set when another process may take the work over. Writes are refused once the lease is lost. */
  readonly lease?: Lease;
}

export interface Ambient {
  readonly scope?: ScopeState;
  /** The open database transaction. Only `database/` knows its type. */
  readonly transaction?: object;
  /** A transaction that an ORM began by itself, which `enqueue` cannot join. */
  readonly foreignTransaction?: object;
}

// One storage for everything: before Node 24, each further one slows every promise down.
const storage = new AsyncLocalStorage<Ambient>();
const NOTHING: Ambient = {};

/** What follows the running code through `await`, timers and callbacks. */
export function ambient(): Ambient {
  return storage.getStore() ?? NOTHING;
}

export function withAmbient<T>(value: Ambient, work: () => T): T {
  return storage.run(value, work);
}

/** Replaces it for the rest of the running callback, and for whatever that starts. */
export function enterAmbient(value: Ambient): void {
  storage.enterWith(value);
}

/** Runs work that many callers share, so that it belongs to none of them. */
export function detached<T>(work: () => T): T {
  return storage.run(NOTHING, work);
}
