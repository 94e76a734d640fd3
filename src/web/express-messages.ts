import type { NestExpressApplication } from '@nestjs/platform-express';
import { IncomingMessage, ServerResponse } from 'node:http';

/**
 * Has the server make its requests and responses with Express's prototypes. Express would swap those
 * in for each request, after which V8 handles every use of the two objects on its slow path.
 */
export function useExpressMessages(app: NestExpressApplication): void {
  const express = app.getHttpAdapter().getInstance();
  class Request extends IncomingMessage {}
  class Response extends ServerResponse {}
  allowAssignments(Request.prototype, express.request);
  express.request = Object.setPrototypeOf(Request.prototype, express.request);
  express.response = Object.setPrototypeOf(
    Response.prototype,
    express.response,
  );

  // Nest passes `createServer` no options, and Node keeps these two under symbols.
  const server = Object(app.getHttpServer());
  for (const option of Object.getOwnPropertySymbols(server)) {
    if (server[option] === IncomingMessage) server[option] = Request;
    if (server[option] === ServerResponse) server[option] = Response;
  }
}

/** A request that never reaches Express, as a WebSocket's, must still take a `query` or an `ip` of its own. */
function allowAssignments(prototype: object, base: object): void {
  const fields = Object.getOwnPropertyDescriptors(Object.getPrototypeOf(base));
  for (const name in fields) {
    if (!('get' in fields[name])) continue;
    Object.defineProperty(prototype, name, {
      configurable: true,
      get() {
        return Reflect.get(base, name, this);
      },
      set(value: unknown) {
        const field = { configurable: true, enumerable: true, writable: true };
        Object.defineProperty(this, name, { ...field, value });
      },
    });
  }
}
