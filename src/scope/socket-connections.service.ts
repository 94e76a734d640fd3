import { Injectable, type WebSocketAdapter } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import type { IncomingMessage } from 'node:http';
import { detached } from './ambient.js';
import { changedInternal, hasMethods } from './nest-internals.js';

interface Connection {
  handshake?: IncomingMessage;
  closed: Promise<unknown>;
}

const connections = new WeakMap<object, Connection>();

/** The request with which a gateway's client connected. */
export function handshakeOf(client: object): IncomingMessage | undefined {
  return connections.get(client)?.handshake;
}

/** Resolves when a gateway's client has disconnected. Gives `undefined` for any other object. */
export function disconnectionOf(client: object): Promise<unknown> | undefined {
  return connections.get(client)?.closed;
}

/**
 * Wraps every WebSocket adapter, for two reasons. It notes each client's handshake, which `ws` does
 * not keep. And it calls gateways with no ambient state: a socket.io middleware may call `next()` from
 * a callback of another request, whose caller a gateway's constructors and hooks would then have.
 */
@Injectable()
export class SocketConnections {
  constructor(config: ApplicationConfig) {
    if (!hasMethods(config, 'setIoAdapter')) {
      throw changedInternal(
        'ApplicationConfig.setIoAdapter',
        "find the credentials of a gateway's clients",
      );
    }
    const setAdapter = config.setIoAdapter.bind(config);
    config.setIoAdapter = (adapter) => setAdapter(watch(adapter));
  }
}

function watch(adapter: WebSocketAdapter): WebSocketAdapter {
  const bindHandlers = adapter.bindMessageHandlers.bind(adapter);
  adapter.bindMessageHandlers = (client, handlers, transform) =>
    bindHandlers(
      client,
      handlers.map((each) => ({ ...each, callback: asNobody(each.callback) })),
      transform,
    );

  const bindDisconnect = adapter.bindClientDisconnect?.bind(adapter);
  if (bindDisconnect) {
    adapter.bindClientDisconnect = (client, disconnect) =>
      bindDisconnect(client, asNobody(disconnect));
  }

  const bind = adapter.bindClientConnect.bind(adapter);
  adapter.bindClientConnect = (server, connect) =>
    bind(
      server,
      (...args: [{ request?: IncomingMessage }, IncomingMessage?]) => {
        const [client, handshake = client.request] = args;
        // Several gateways can share a server, and each of them is then told of the same client.
        if (!connections.has(client)) {
          const closed = new Promise((resolve) =>
            adapter.bindClientDisconnect?.(client, resolve),
          );
          connections.set(client, { handshake, closed });
        }
        detached(() => connect(...args));
      },
    );
  return adapter;
}

function asNobody<R>(callback: Function): (...given: unknown[]) => R {
  return (...given) => detached(() => callback(...given));
}
