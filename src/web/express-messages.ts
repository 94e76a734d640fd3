import type { NestExpressApplication } from '@nestjs/platform-express';
import { IncomingMessage, ServerResponse } from 'node:http';

/**
 * A patch that is only for speed. Express changes the prototype of every request and response, which
 * makes V8 use its slow path for those objects. This makes Node's server create them with Express's
 * prototypes, so that Express has nothing to change.
 */
export function useExpressMessages(app: NestExpressApplication): void {
  const { request, response } = app.getHttpAdapter().getInstance();
  allowAssignments(request);
  // Node takes the request and response classes as options of `createServer`, but Nest passes none. So
  // replace them where Node keeps them, under symbol keys of the server.
  const server = app.getHttpServer();
  for (const option of Object.getOwnPropertySymbols(server)) {
    const value: unknown = Reflect.get(server, option);
    if (value === IncomingMessage)
      Reflect.set(server, option, withPrototype(IncomingMessage, request));
    if (value === ServerResponse)
      Reflect.set(server, option, withPrototype(ServerResponse, response));
  }
}

/**
 * A constructor like `base` whose instances have exactly `prototype`. A subclass would not do, because
 * it has a prototype of its own, which Express would still replace.
 */
function withPrototype(base: Function, prototype: object): Function {
  function Message(this: object, ...given: unknown[]): void {
    base.apply(this, given);
  }
  Message.prototype = prototype;
  return Message;
}

/**
 * Express's prototype defines `query`, `ip` and other fields as getters with no setter. Requests that
 * bypass Express, such as a WebSocket handshake, now have that prototype too, and their libraries
 * assign to those fields. This adds the setters that they need.
 */
function allowAssignments(request: object): void {
  const shared = Object.getPrototypeOf(request);
  for (const [name, field] of Object.entries(
    Object.getOwnPropertyDescriptors(shared),
  )) {
    if (!('get' in field) || field.set || Object.hasOwn(request, name))
      continue;
    Object.defineProperty(request, name, {
      configurable: true,
      get() {
        return Reflect.get(Object.getPrototypeOf(request), name, this);
      },
      set(value: unknown) {
        const own = { configurable: true, enumerable: true, writable: true };
        Object.defineProperty(this, name, { ...own, value });
      },
    });
  }
}
