import type { ArgumentsHost } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { finalize, Observable, tap } from 'rxjs';
import { fieldOf, type InFlight } from '../common/index.js';
import {
  ambient,
  withAmbient,
  type Ambient,
  type Caller,
  type ScopeState,
} from './ambient.js';
import { inScopeOf } from './bound-scope.js';
import { Cancellation } from './cancellation.js';
import { emittingIn } from './enhancer-steps.js';
import { holdContextOf } from './message-contexts.js';
import { Step } from './step.js';

/**
 * The owner of a call is the object that its request-scoped providers belong to: a gateway's client,
 * a microservice's message context, or a GraphQL context. This is its index in a handler's arguments.
 */
const OWNER_INDEX: Record<string, number | undefined> = {
  ws: 0,
  rpc: 1,
  graphql: 2,
};

/** The calls that belong together: all the fields of a GraphQL operation, or else a single message. */
interface Operation {
  /** Fields that have no guards take their caller from here. */
  scope: ScopeState;
  /** The caller before any guard signed one in. */
  unsigned: Caller;
}

const calls = new WeakMap<unknown[], MessageCall>();
const operations = new WeakMap<object, Operation>();
/**
 * The calls that have failed, by owner and then by error, so that an exception filter can find its
 * call. If a call failed without an error object, its owner serves as the second key too.
 */
const failures = new WeakMap<object, WeakMap<object, MessageCall>>();

/** One call of a resolver, a gateway's handler or a microservice's handler. Each has its own caller. */
export class MessageCall {
  readonly scope: ScopeState;
  private readonly start: Ambient;

  private constructor(
    private readonly owner: object,
    private readonly operation: Operation,
  ) {
    this.scope = { ...operation.scope };
    // Keep the present ambient state only if it belongs to this operation, whose scopes all share one
    // `Cancellation`. Any other state has leaked from another request through a callback, and this call
    // must not join that request's transaction.
    const here = ambient();
    const isOwn =
      !here.scope || here.scope.cancellation === this.scope.cancellation;
    this.start = { ...(isOwn && here), scope: this.scope, step: undefined };
  }

  /**
   * The call that has these arguments. Nest gives a call's guards and interceptors the same array.
   * HTTP and unknown transports have no `MessageCall`.
   */
  static of(transport: string, args: unknown[]): MessageCall | undefined {
    const index = OWNER_INDEX[transport];
    if (index === undefined) return undefined;
    let call = calls.get(args);
    if (!call) {
      const owner = objectOr(args[index], {});
      const operation =
        transport === 'graphql' ? operationOf(owner) : newOperation();
      calls.set(args, (call = new MessageCall(owner, operation)));
    }
    return call;
  }

  /** The call whose `error` a filter is given. Nest gives filters a copy of the arguments, so `of` cannot tell. */
  static thatFailed(
    host: ArgumentsHost,
    error: unknown,
  ): MessageCall | undefined {
    const index = OWNER_INDEX[host.getType()];
    if (index === undefined) return undefined;
    const owner = objectOr(host.getArgByIndex(index), {});
    const failed = failures.get(owner);
    return failed?.get(objectOr(error, owner)) ?? failed?.get(owner);
  }

  /** Runs the guards. The caller whom they sign in is also the caller of nested fields that have no guards. */
  async admit(guards: () => Promise<boolean>): Promise<boolean> {
    const { scope, unsigned } = this.operation;
    this.scope.caller = unsigned;
    const admitted = await this.run(guards);
    // When a guard answers `false`, Nest creates the error only later. So record the failure without an
    // error.
    if (!admitted) this.noteFailure(undefined);
    else if (this.scope.caller !== unsigned) scope.caller = this.scope.caller;
    return admitted;
  }

  /** Runs `work` as this call's caller. A transaction that an interceptor has opened is kept. */
  enter<T>(work: () => T): T {
    return new Step(this.scope, this.start).run(work);
  }

  /** Like `enter`, and keeps the call's providers until `work` has ended, even if the client has gone. */
  async run<T>(work: () => Promise<T>, inFlight?: InFlight): Promise<T> {
    const release = this.hold(inFlight);
    try {
      return await this.enter(work);
    } catch (error) {
      this.noteFailure(error);
      throw error;
    } finally {
      release();
    }
  }

  /** Like `run`, for a stream of replies, from its subscription to its end. */
  stream(
    replies: Observable<unknown>,
    inFlight?: InFlight,
  ): Observable<unknown> {
    return new Observable((subscriber) => {
      const step = new Step(this.scope, this.start);
      const watched = emittingIn(step, replies).pipe(
        tap({ error: (error) => this.noteFailure(error) }),
        finalize(this.hold(inFlight)),
      );
      return step.run(() => watched.subscribe(subscriber));
    });
  }

  /**
   * Makes a subscription's generator run in this call's scope. A generator's body runs in the context
   * of whoever calls `next`, `return` or `throw`, so each of those methods is wrapped.
   */
  bind(events: AsyncGenerator): void {
    for (const method of ['next', 'return', 'throw'] as const) {
      const resume = events[method].bind(events);
      events[method] = (value?: unknown) => this.run(() => resume(value));
    }
  }

  /**
   * Delays the disposal of the call's providers, and a shutdown, until the returned function is called.
   */
  private hold(inFlight?: InFlight): () => void {
    const release = holdContextOf(this.owner);
    inFlight?.enter();
    return () =>
      void withAmbient(this.start, release).then(() => inFlight?.leave());
  }

  private noteFailure(error: unknown): void {
    const failed = failures.get(this.owner) ?? new WeakMap();
    failures.set(this.owner, failed.set(objectOr(error, this.owner), this));
  }
}

function operationOf(context: object): Operation {
  const operation =
    operations.get(context) ?? newOperation(scopeAround(context));
  operations.set(context, operation);
  return operation;
}

/** An operation that came over HTTP is part of that request, and shares its id and its signal. */
function scopeAround(context: object): ScopeState | undefined {
  const request = fieldOf(context, 'req');
  // graphql-ws describes its connection as `extra`. An operation on a socket belongs to no request.
  if (fieldOf(fieldOf(request, 'extra') ?? fieldOf(context, 'extra'), 'socket'))
    return undefined;
  return inScopeOf(request, () => ambient().scope);
}

function newOperation(
  scope: ScopeState = {
    caller: { roles: [], correlationId: randomUUID() },
    cancellation: new Cancellation(),
  },
): Operation {
  return { scope, unsigned: scope.caller };
}

function objectOr(value: unknown, fallback: object): object {
  return typeof value === 'object' && value ? value : fallback;
}
