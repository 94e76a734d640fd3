import type { ExecutionContext } from '@nestjs/common';
import type { Request } from 'express';
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { Socket } from 'node:net';
import { handshakeOf } from '../scope/index.js';

/**
 * Presents the credentials of a resolver, gateway or microservice call as an Express request, so that
 * one login serves every transport. `pages` are the other origins that may use a browser's cookies.
 */
export function requestOf(
  context: ExecutionContext,
  pages: readonly string[] = [],
): Request {
  const [first, second, third] = context.getArgs();
  switch (context.getType<string>()) {
    case 'graphql': {
      const { req } = Object(third);
      // graphql-ws puts `extra` and `connectionParams` either in the context itself or in the
      // context's `req`.
      const { extra, connectionParams } = Object(req?.extra ? req : third);
      if (!extra?.request && req?.res) return req;
      return fromHandshake(extra?.request ?? req, connectionParams, pages);
    }
    case 'ws':
      return fromHandshake(handshakeOf(first), first.handshake?.auth, pages);
    case 'rpc': {
      const metadata = second?.getMetadata?.() ?? second?.getMap?.();
      // A message names no host, so the address of its socket alone tells whether it is local.
      return toRequest(
        { socket: second?.getSocketRef?.()?.socket },
        { ...toHeaders(metadata), host: 'localhost' },
      );
    }
    default:
      return toRequest({}, {});
  }
}

/**
 * A browser cannot set a WebSocket's headers, so clients send their credentials in `fields`. Only
 * `authorization`, `token` and `x-api-key` become headers. Otherwise a client could forge a header
 * that a login trusts because only a proxy can set it.
 */
function fromHandshake(
  handshake: Partial<IncomingMessage> = {},
  fields: unknown,
  pages: readonly string[],
): Request {
  const headers = toHeaders(handshake.headers);
  // CORS does not apply to WebSockets, and a browser sends its cookies and Basic credentials whichever
  // page opens the socket. So both are dropped if that page has another origin.
  const { origin, host } = headers;
  if (origin && URL.parse(origin)?.host !== host && !pages.includes(origin)) {
    delete headers.cookie;
    if (/^basic/i.test(headers.authorization ?? ''))
      delete headers.authorization;
  }
  const { authorization, token, 'x-api-key': key } = toHeaders(fields);
  const sent = toHeaders({
    authorization: authorization ?? (token && `Bearer ${String(token)}`),
    'x-api-key': key,
  });
  return toRequest(handshake, { ...headers, ...sent });
}

function toHeaders(fields: unknown): IncomingHttpHeaders {
  return Object.fromEntries(
    Object.entries(Object(fields)).flatMap(([name, value]) =>
      typeof value === 'string' ? [[name.toLowerCase(), value]] : [],
    ),
  );
}

/**
 * The request inherits from `source`, so it keeps what a socket's middleware put there, such as a
 * session.
 */
function toRequest(
  source: Partial<IncomingMessage>,
  headers: IncomingHttpHeaders,
): Request {
  const { url = '/', socket = new Socket() } = source;
  const get = (name: string): unknown => headers[name.toLowerCase()];
  return Object.assign(Object.create(source), {
    method: 'GET',
    url,
    originalUrl: url,
    query: Object.fromEntries(URL.parse(url, 'ws://host')?.searchParams ?? []),
    socket,
    headers,
    get,
    header: get,
  });
}
