import type { ExecutionContext } from '@nestjs/common';
import type { Request } from 'express';
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { Socket } from 'node:net';
import { handshakeOf } from '../scope/index.js';

/**
 * The credentials of a resolver, gateway or microservice call, as a request, so that one login
 * serves every transport. `pages` are the other origins that may use a browser's cookies.
 */
export function requestOf(
  context: ExecutionContext,
  pages: readonly string[] = [],
): Request {
  const [first, second, third] = context.getArgs();
  switch (context.getType<string>()) {
    case 'graphql': {
      const { req } = Object(third);
      // graphql-ws describes its connection, in the context itself or as its `req`.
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
 * A browser cannot set a WebSocket's headers, so clients send their credentials as `fields`. No
 * other field becomes a header: a login may trust one that only a proxy in front can set.
 */
function fromHandshake(
  handshake: Partial<IncomingMessage> = {},
  fields: unknown,
  pages: readonly string[],
): Request {
  const headers = toHeaders(handshake.headers);
  // No CORS check guards a WebSocket, and a browser signs in for whichever page opens one.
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

/** It inherits from `source`, and so keeps what a socket's middleware put there, such as a session. */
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
