// Nest runs the guards, interceptors and exception filters of every transport through three methods,
// which this file wraps. An HTTP request already has its scope, and is only kept in it. A resolver, a
// gateway or a microservice has no middleware in which to open a scope, and an interceptor would come
// after the guards, so its scope is opened here.
import type { ArgumentsHost, NestInterceptor } from '@nestjs/common';
import { types } from 'node:util';
import { isObservable } from 'rxjs';
import { fieldOf } from '../common/index.js';
import type { ScopeState } from './ambient.js';
import { inScopeOf, scopeOf } from './bound-scope.js';
import { guardAsStep, interceptorAsStep } from './enhancer-steps.js';
import { MessageCall } from './message-call.js';
import {
  BaseExceptionFilterContext,
  EXCEPTION_FILTERS_METADATA,
  GuardsConsumer,
  InterceptorsConsumer,
  wrapMethod,
} from './nest-internals.js';
import { RequestScopes } from './request-scopes.service.js';
import { toTransportError } from './transport-error.js';

wrapMethod(GuardsConsumer?.prototype, 'tryActivate', (tryActivate, given) => {
  const [guards, ...rest] = given;
  const [args, , , transport = 'http'] = rest;
  const call = MessageCall.of(transport, args);
  const scope = call?.scope ?? scopeOf(args[0]);
  if (!scope) return tryActivate(...given);
  const steps = guards.map((guard) => guardAsStep(guard, scope));
  const activate = (): Promise<boolean> => tryActivate(steps, ...rest);
  return call ? call.admit(activate) : activate();
});

wrapMethod(InterceptorsConsumer?.prototype, 'intercept', (intercept, given) => {
  const [interceptors, args, instance, method, handler, type] = given;
  const transport = type ?? 'http';
  const call = MessageCall.of(transport, args);
  const scope = call?.scope ?? scopeOf(args[0]);
  if (!scope) return intercept(...given);
  const steps = asSteps(interceptors, scope);
  if (!call) {
    return inScopeOf(args[0], () =>
      intercept(steps, args, instance, method, handler, type),
    );
  }

  const scopes = interceptors.find((each) => each instanceof RequestScopes);
  // A shutdown waits for a microservice's Observable, since a sender waits for those replies. It does
  // not wait for a gateway's, which is mostly an endless feed.
  const draining = transport === 'rpc' ? scopes : undefined;
  const handle = async (): Promise<unknown> => {
    try {
      const result = await call.run(handler, scopes?.inFlight);
      if (isAsyncGenerator(result)) call.bind(result);
      return draining && isObservable(result)
        ? draining.withinGrace(result)
        : result;
    } catch (error) {
      // Global filters do not reach gateways, so nothing else would tell the client the reason.
      throw transport === 'ws' && !hasFilters(method, instance.constructor)
        ? await toTransportError(transport, error)
        : error;
    }
  };
  return call
    .run(() => intercept(steps, args, instance, method, handle, type))
    .then((result) =>
      isObservable(result) ? call.stream(result, draining?.inFlight) : result,
    );
});

wrapMethod(
  BaseExceptionFilterContext?.prototype,
  'createConcreteContext',
  (create, given) => create(...given).map(filterInScope),
);

/** Wraps each interceptor in a step. `RequestScopes` never continues from a callback, so it needs none. */
function asSteps(
  interceptors: NestInterceptor[],
  scope: ScopeState,
): NestInterceptor[] {
  return interceptors.map((each) =>
    each instanceof RequestScopes ? each : interceptorAsStep(each, scope),
  );
}

/** Nest keeps a filter's `catch` method as `func`, and calls it after the call's scope has been left. */
function filterInScope(filter: object): object {
  const func = fieldOf(filter, 'func');
  if (typeof func !== 'function') return filter;
  return {
    ...filter,
    func(error: unknown, host: ArgumentsHost): unknown {
      const work = (): unknown => func(error, host);
      const call = MessageCall.thatFailed(host, error);
      return call ? call.enter(work) : inScopeOf(host.getArgByIndex(0), work);
    },
  };
}

function isAsyncGenerator(value: unknown): value is AsyncGenerator {
  return types.isGeneratorObject(value) && Symbol.asyncIterator in value;
}

function hasFilters(...targets: object[]): boolean {
  return targets.some((target) =>
    Reflect.hasMetadata(EXCEPTION_FILTERS_METADATA, target),
  );
}
