import { Injectable, Scope, type Abstract, type Type } from '@nestjs/common';
import { ContextIdFactory, ModuleRef, type ContextId } from '@nestjs/core';
import { randomUUID } from 'node:crypto';
import { messageOf } from '../common/index.js';
import {
  ambient,
  withAmbient,
  withNestedAmbient,
  type Caller,
  type ScopeState,
} from './ambient.js';
import { Cancellation } from './cancellation.js';
import './context-slots.js';
import { disposeContext } from './disposal.js';
import { REQUEST_CONTEXT_ID } from './nest-internals.js';

/**
 * Cancelled work has this long to stop before it is abandoned. Its disposal then has the same time
 * again.
 */
const WIND_DOWN_MS = 400;

export interface ScopeOptions {
  /** The current caller by default. Outside any scope, an anonymous caller with a new correlation id. */
  caller?: Caller;
  /** Stops the work. The signal of the surrounding scope is never inherited. */
  signal?: AbortSignal;
  /** Its fields are what `@Inject(REQUEST)` gives inside the scope. */
  request?: object;
}

type Provider<P> = Type<P> | Abstract<P> | string | symbol;

/** Gives a provider's instance for one scope. */
export type Resolve = <P>(provider: Provider<P>) => Promise<P>;

/** The caller to carry into new work. */
export function callerToCarry(): Caller {
  return ambient().scope?.caller ?? { roles: [], correlationId: randomUUID() };
}

/** A new context. If the application has a `ContextIdStrategy`, that chooses its durable providers. */
function contextIdFor(request: object): ContextId {
  try {
    return ContextIdFactory.getByRequest(request, []);
  } catch (cause) {
    // A strategy that reads HTTP headers throws here. Fail only the work that asks for a durable provider.
    const contextId = ContextIdFactory.create();
    contextId.getParent = ({ isTreeDurable }) => {
      if (!isTreeDurable) return contextId;
      throw new Error(
        `The ContextIdStrategy failed outside HTTP, where it has request.caller to go by: ${messageOf(cause)}`,
        { cause },
      );
    };
    return contextId;
  }
}

/** Runs work in a dependency-injection scope of its own. Requests and messages get theirs from Nest. */
@Injectable()
export class ScopeRunner {
  private readonly singletons = new Map<unknown, boolean>();

  constructor(private readonly moduleRef: ModuleRef) {}

  /**
   * Resolves `provider` under a new context id, runs `work`, and disposes what the scope made. The
   * scope keeps the caller, but not the transaction or the abort signal of the code that opened it.
   */
  async run<P, R>(
    provider: Type<P> | Abstract<P> | string | symbol,
    work: (provider: P, signal: AbortSignal) => R | Promise<R>,
    options: ScopeOptions = {},
  ): Promise<R> {
    const cancellation = new Cancellation();
    const unfollow = options.signal && cancellation.follow(options.signal);
    const scope: ScopeState = {
      caller: options.caller ?? callerToCarry(),
      trace: ambient().scope?.trace,
      lease: ambient().scope?.lease,
      timeline: ambient().scope?.timeline,
      cancellation,
    };
    try {
      return await this.runIn(
        scope,
        // A `ContextIdStrategy` reads `caller`. It is not enumerable, so `REQUEST` lists only the given fields.
        Object.assign(
          Object.defineProperty({}, 'caller', {
            value: scope.caller,
            writable: true,
          }),
          options.request,
        ),
        async (resolve) => work(await resolve(provider), cancellation.signal),
      );
    } finally {
      unfollow?.();
    }
  }

  /**
   * Like `run`, for a `ScopeState` that the caller has made. Cancelled work rejects with the reason, whatever
   * it returns. Work that does not stop is abandoned: its scope is disposed underneath it.
   * @internal
   */
  runIn<R>(
    scope: ScopeState,
    request: object,
    work: (resolve: Resolve) => R | Promise<R>,
  ): Promise<R> {
    const { cancellation } = scope;
    // Made only when a scoped provider is resolved, since singletons need no context.
    let contextId: ContextId | undefined;
    const dispose = async (): Promise<void> => {
      if (contextId) await disposeContext(contextId);
    };

    const inScope = async <P>(provider: Provider<P>): Promise<P> => {
      const instance =
        this.singletonOf(provider) ??
        (await this.moduleRef.resolve<P>(
          provider,
          (contextId ??= this.open(request)),
          { strict: false },
        ));
      cancellation.throwIfCancelled();
      return instance;
    };

    const complete = async (): Promise<R> => {
      try {
        const result = await work(inScope);
        cancellation.throwIfCancelled();
        return result;
      } catch (error) {
        throw cancellation.cancelled ? cancellation.reason : error;
      } finally {
        if (contextId) await dispose();
      }
    };

    return new Promise((resolve, reject) => {
      let timer: NodeJS.Timeout | undefined;
      const abandon = (): void => {
        scope.abandoned = true;
        const giveUp = (): void => reject(cancellation.reason);
        timer = setTimeout(giveUp, WIND_DOWN_MS);
        void withAmbient({ scope }, dispose).then(giveUp);
      };
      const unsubscribe = cancellation.subscribe(() => {
        timer = setTimeout(abandon, WIND_DOWN_MS);
      });
      const after =
        <T>(settle: (value: T) => void) =>
        (value: T): void => {
          unsubscribe();
          clearTimeout(timer);
          settle(value);
        };
      // An interceptor may call `next.handle()` inside this scope on purpose. Keep its `Step`, or the
      // step would take this scope for another request's state, and leave it.
      const { step } = ambient();
      withNestedAmbient({ scope, step }, complete).then(
        after(resolve),
        after(reject),
      );
    });
  }

  private open(request: object): ContextId {
    const contextId = contextIdFor(request);
    // Nest marks an HTTP request in the same way, so that `ContextIdFactory.getByRequest` finds its context.
    Object.defineProperty(request, REQUEST_CONTEXT_ID, { value: contextId });
    this.moduleRef.registerRequestByContextId(
      Object.assign(request, contextId.payload),
      contextId,
    );
    return contextId;
  }

  private singletonOf<P>(provider: Provider<P>): P | undefined {
    if (!this.singletons.has(provider)) {
      const { scope } = this.moduleRef.introspect(provider as Type);
      this.singletons.set(provider, scope === Scope.DEFAULT);
    }
    return this.singletons.get(provider)
      ? this.moduleRef.get(provider, { strict: false })
      : undefined;
  }
}
