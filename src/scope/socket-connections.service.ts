import { Injectable, type WebSocketAdapter } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import type { IncomingMessage } from 'node:http';

interface Connection {
  handshake?: IncomingMessage;
  closed: Promise<unknown>;
}

const connections = new WeakMap<object, Connection>();

/** The request with which a gateway's client connected. */
export function handshakeOf(client: object): IncomingMessage | undefined {
  return connections.get(client)?.handshake;
}

/** Resolves when a gateway's client has disconnected. Anything that is no such client gives nothing. */
export function disconnectionOf(client: object): Promise<unknown> | undefined {
  return connections.get(client)?.closed;
}

/** Notes the clients of every WebSocket adapter, since `ws` keeps no handshake on them. */
@Injectable()
export class SocketConnections {
  constructor(config: ApplicationConfig) {
    const setAdapter = config.setIoAdapter.bind(config);
    config.setIoAdapter = (adapter) => setAdapter(watch(adapter));
  }
}

function watch(adapter: WebSocketAdapter): WebSocketAdapter {
  const bind = adapter.bindClientConnect.bind(adapter);
  adapter.bindClientConnect = (server, connect) =>
    bind(
      server,
      (...args: [{ request?: IncomingMessage }, IncomingMessage?]) => {
        const [client, handshake = client.request] = args;
        // Each gateway on a server is told of the same client.
        if (!connections.has(client)) {
          const closed = new Promise((resolve) =>
            adapter.bindClientDisconnect?.(client, resolve),
          );
          connections.set(client, { handshake, closed });
        }
        connect(...args);
      },
    );
  return adapter;
}
