// Gives resolvers, gateways and microservice handlers a scope. They have no middleware to open one
// in, and an interceptor would come after the guards, so this wraps the two steps through which Nest
// runs the handlers of every transport. HTTP passes through untouched.
import { EXCEPTION_FILTERS_METADATA } from '@nestjs/common/constants.js';
import { GuardsConsumer } from '@nestjs/core/guards/guards-consumer.js';
import { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import { types } from 'node:util';
import { isObservable } from 'rxjs';
import { MessageCall } from './message-call.js';
import { RequestScopes } from './request-scopes.service.js';
import { toTransportError } from './transport-error.js';

/* oxlint-disable typescript/unbound-method -- both are called with their `this` below */
const { tryActivate } = GuardsConsumer.prototype;
const { intercept } = InterceptorsConsumer.prototype;
/* oxlint-enable typescript/unbound-method */

GuardsConsumer.prototype.tryActivate = function (...step) {
  const [, args, , , transport = 'http'] = step;
  const call = MessageCall.of(transport, args);
  return call
    ? call.admit(() => tryActivate.apply(this, step))
    : tryActivate.apply(this, step);
};

InterceptorsConsumer.prototype.intercept = function (...step) {
  const [interceptors, args, instance, method, next, type] = step;
  const transport = type ?? 'http';
  const call = MessageCall.of(transport, args);
  if (!call) return intercept.apply(this, step);

  const scopes = interceptors.find((each) => each instanceof RequestScopes);
  // A microservice's Observable is work that a sender waits for. A gateway's is mostly a feed.
  const draining = transport === 'rpc' ? scopes : undefined;
  const handle = async (): Promise<unknown> => {
    try {
      const result = await call.run(next, scopes?.inFlight);
      if (types.isGeneratorObject(result) && Symbol.asyncIterator in result)
        call.bind(result as unknown as AsyncGenerator);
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
    .run(() =>
      intercept.call(this, interceptors, args, instance, method, handle, type),
    )
    .then((result) =>
      isObservable(result) ? call.stream(result, draining?.inFlight) : result,
    );
};

function hasFilters(...targets: object[]): boolean {
  return targets.some((target) =>
    Reflect.hasMetadata(EXCEPTION_FILTERS_METADATA, target),
  );
}
