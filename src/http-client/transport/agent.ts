import { unescape } from 'node:querystring';
import {
  Agent,
  buildConnector,
  Pool,
  ProxyAgent,
  type Dispatcher,
} from 'undici';
import { publicConnector } from '../origins/public-address.js';
import { Http1Connection } from './http1-connection.js';
import { Http2Pool } from './http2-pool.js';
import type { Link } from './link.js';
import { Tunnels } from './tunnels.js';

/** An undici agent that connects directly or through `proxy`, with pools that are made as `link` says. */
export function createAgent(link: Link, proxy?: URL): Dispatcher {
  const { connectTimeoutMs: timeout, http2 = false, tls, publicOnly } = link;
  const direct = { ...tls, timeout, allowH2: http2 };
  // undici's agent passes a `connect` function only for connections through a proxy.
  const factory = (origin: string | URL, given: Pool.Options): Dispatcher => {
    const url = new URL(origin);
    const connect =
      typeof given.connect === 'function'
        ? given.connect
        : (publicOnly ? publicConnector : buildConnector)(direct);
    return http2 && url.protocol === 'https:'
      ? new Http2Pool(url, connect, link, () =>
          createAgent({ ...link, http2: false }, proxy),
        )
      : http1Pool(url, connect, link);
  };
  if (!proxy) return new Agent({ factory });
  return new ProxyAgent({
    uri: proxy.href,
    token: credentialsOf(proxy),
    factory,
    clientFactory: (url, options) => new Tunnels(url, options, timeout),
    requestTls: direct,
    proxyTls: { timeout },
    // As curl does: plain HTTP goes to the proxy as it is, and HTTPS through a tunnel.
    proxyTunnel: false,
  });
}

/**
 * The `Proxy-Authorization` value. undici itself sends none if the user or the password is empty,
 * but some proxies take an API key as one and leave the other empty.
 */
function credentialsOf({ username, password }: URL): string | undefined {
  if (!username && !password) return undefined;
  const pair = `${unescape(username)}:${unescape(password)}`;
  return `Basic ${Buffer.from(pair).toString('base64')}`;
}

function http1Pool(
  origin: URL,
  connect: buildConnector.connector,
  { max, idleTimeoutMs, maxHeaderBytes }: Link,
): Pool {
  const pool = new Pool(origin.origin, {
    connect,
    connections: max,
    keepAliveTimeout: idleTimeoutMs,
    keepAliveMaxTimeout: idleTimeoutMs,
    maxHeaderSize: maxHeaderBytes,
    factory: (url, options) => new Http1Connection(url, options),
  });
  // Hide `disconnect` events from the agent. When a pool's last connection closes, the agent would
  // start a second pool while the first still works off its queue, and together they would exceed
  // `max`.
  return pool.once('connect', () => pool.removeAllListeners('disconnect'));
}
