import { AsyncLocalStorage } from 'node:async_hooks';
import type { Cancellation } from './cancellation.js';
import type { Lease } from './lease.js';
import type { Timeline } from './timeline.js';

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
  /** Set in an attempt of a task. The logger and the clients note there what the attempt did. */
  readonly timeline?: Timeline;
}

/** The state that code can read through `ambient()`, without receiving it as an argument. */
export interface Ambient {
  readonly scope?: ScopeState;
  /** The open database transaction. Only `database/` knows its type. */
  readonly transaction?: object;
  /** A transaction that an ORM began by itself, which `enqueue` cannot join. */
  readonly foreignTransaction?: object;
  /** Set inside the function of a task's step. */
  readonly inStep?: boolean;
  /** The middleware, guard, interceptor or handler from which the code descends. See `Step`. */
  readonly step?: object;
  /** Marks the innermost scope or transaction that was opened inside `step`. See `withNestedAmbient`. */
  readonly nested?: { returned: boolean };
}

// Before Node 24, each AsyncLocalStorage slows every promise down, so one storage holds all the state.
const storage = new AsyncLocalStorage<Ambient>();
const NOTHING: Ambient = {};

/**
 * The state of the running code. It follows `await` and timers. A callback or an event from a socket
 * has the state of whoever opened that socket, which may be another request.
 */
export function ambient(): Ambient {
  return storage.getStore() ?? NOTHING;
}

export function withAmbient<T>(value: Ambient, work: () => T): T {
  return storage.run(value, work);
}

/**
 * Like `withAmbient`, for a scope or a transaction that ends when `work` returns. If `work` opens a
 * socket, that socket's callbacks keep this state even afterwards. So this sets `nested.returned` at
 * the end, which lets `Step` recognise the state as stale.
 */
export function withNestedAmbient<T>(
  value: Ambient,
  work: () => Promise<T>,
): Promise<T> {
  if (!value.step) return storage.run(value, work);
  const nested = { returned: false };
  return storage
    .run({ ...value, nested }, work)
    .finally(() => (nested.returned = true));
}

/** Replaces the state for the rest of the running callback, and for whatever that callback starts. */
export function enterAmbient(value: Ambient): void {
  storage.enterWith(value);
}

/** Runs `work` with no caller and no transaction. Use it for work and connections that callers share. */
export function detached<T>(work: () => T): T {
  return storage.run(NOTHING, work);
}
