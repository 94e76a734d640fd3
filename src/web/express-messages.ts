import type { NestExpressApplication } from '@nestjs/platform-express';
import { IncomingMessage, ServerResponse } from 'node:http';

/**
 * Has the server make its requests and responses with Express's prototypes. Express would swap those
 * in for each request, after which V8 handles every use of the two objects on its slow path.
 */
export function useExpressMessages(app: NestExpressApplication): void {
  const { request, response } = app.getHttpAdapter().getInstance();
  allowAssignments(request);
  // Nest passes `createServer` no options, and Node keeps these two under symbols.
  const server = Object(app.getHttpServer());
  for (const option of Object.getOwnPropertySymbols(server)) {
    if (server[option] === IncomingMessage)
      server[option] = withPrototype(IncomingMessage, request);
    if (server[option] === ServerResponse)
      server[option] = withPrototype(ServerResponse, response);
  }
}

/** A subclass would have a prototype of its own, which Express would swap all the same. */
function withPrototype(base: Function, prototype: object): Function {
  function Message(this: object, ...given: unknown[]): void {
    base.apply(this, given);
  }
  Message.prototype = prototype;
  return Message;
}

/** A request that never reaches Express, as a WebSocket's, must still take a `query` or an `ip` of its own. */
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
