import {
  Agent,
  buildConnector,
  EnvHttpProxyAgent,
  Pool,
  ProxyAgent,
  type Dispatcher,
} from 'undici';
import { publicConnector } from '../origins/public-address.js';
import { Http1Connection } from './http1-connection.js';
import { Http2Pool } from './http2-pool.js';
import type { Link } from './link.js';

/** An undici agent, which decides about proxies, with pools that are made as `link` says. */
export function createAgent(link: Link): Dispatcher {
  const {
    connectTimeoutMs: timeout,
    http2 = false,
    tls,
    proxy,
    publicOnly,
  } = link;
  const direct = { ...tls, timeout, allowH2: http2 };
  // The agent gives a function to connect with only where that leads through a proxy.
  const factory = (origin: string | URL, given: Pool.Options): Dispatcher => {
    const url = new URL(origin);
    const connect =
      typeof given.connect === 'function'
        ? given.connect
        : (publicOnly ? publicConnector : buildConnector)(direct);
    return http2 && url.protocol === 'https:'
      ? new Http2Pool(url, connect, link, () =>
          createAgent({ ...link, http2: false }),
        )
      : http1Pool(url, connect, link);
  };
  if (proxy === false || publicOnly) return new Agent({ factory });
  const viaProxy = {
    factory,
    requestTls: direct,
    proxyTls: { timeout },
    // As curl does: plain HTTP goes to the proxy as it is, and HTTPS through a tunnel.
    proxyTunnel: false,
  };
  return proxy
    ? new ProxyAgent({ ...viaProxy, uri: proxy })
    : new EnvHttpProxyAgent(viaProxy);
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
  // An agent that hears of a pool's last connection closing starts a second pool, while the first
  // still works off its backlog. Together they would exceed the limit.
  return pool.once('connect', () => pool.removeAllListeners('disconnect'));
}
