import {
  Agent,
  EnvHttpProxyAgent,
  Pool,
  ProxyAgent,
  type Dispatcher,
} from 'undici';
import type { ClientSettings } from '../client-settings.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import { toWire } from '../request/body.js';
import { Exchange } from './exchange.js';

/**
 * One client's connections. At the end of each lifetime new calls go to a new undici dispatcher,
 * while the old one finishes its calls and closes. undici's `clientTtl` is not enough, because a
 * pool with a backlog keeps feeding its expired connections.
 */
export class ConnectionPool {
  private current: Dispatcher;
  private retireAt: number;

  constructor(private readonly settings: ClientSettings) {
    this.retireAt = performance.now() + settings.connection.lifetimeMs;
    try {
      this.current = this.create();
    } catch {
      // undici's own error holds the URL, with any password in it.
      throw settings.fault(
        'its proxy, from connection.proxy, HTTP_PROXY or HTTPS_PROXY, must be a URL such as http://proxy:3128.',
      );
    }
  }

  send(request: HttpRequest): Promise<HttpResponse> {
    const { call, method, url, cancellation } = request;
    return new Promise((resolve, reject) => {
      cancellation.throwIfCancelled();
      const { body, headers } = toWire(request);
      this.dispatcher().dispatch(
        {
          origin: url.origin,
          path: url.pathname + url.search,
          method,
          headers,
          body,
          // The pipeline bounds a reply that is gathered. A stream may go on, but not fall silent.
          headersTimeout: 0,
          bodyTimeout: call.streamsReply ? call.policy.attemptTimeoutMs : 0,
        },
        new Exchange(request, this.settings.maxReplyBytes, resolve, reject),
      );
    });
  }

  /** Cancel the calls first: a retired dispatcher closes only when its own have ended. */
  async close(): Promise<void> {
    await this.current.destroy();
  }

  private dispatcher(): Dispatcher {
    if (performance.now() < this.retireAt) return this.current;
    this.current.close(() => {});
    this.current = this.create();
    this.retireAt = performance.now() + this.settings.connection.lifetimeMs;
    return this.current;
  }

  private create(): Dispatcher {
    const {
      max,
      connectTimeoutMs,
      idleTimeoutMs,
      http2 = false,
      tls,
      proxy,
    } = this.settings.connection;
    const connect = { ...tls, timeout: connectTimeoutMs, allowH2: http2 };
    const options = {
      connections: max,
      keepAliveTimeout: idleTimeoutMs,
      keepAliveMaxTimeout: idleTimeoutMs,
      allowH2: http2,
      connect,
    };
    // undici would leave the limits off the pool that carries plain HTTP to a proxy.
    const factory = (origin: string | URL, given: object): Pool =>
      lasting(new Pool(origin, { ...options, ...given }));
    if (proxy === false) return new Agent({ ...options, factory });
    const viaProxy = {
      ...options,
      factory,
      requestTls: connect,
      proxyTls: { timeout: connectTimeoutMs },
      // As curl does: plain HTTP goes to the proxy as it is, and HTTPS through a tunnel.
      proxyTunnel: false,
    };
    return proxy
      ? new ProxyAgent({ ...viaProxy, uri: proxy })
      : new EnvHttpProxyAgent(viaProxy);
  }
}

/**
 * An agent that hears of a pool's last connection closing starts a second pool, while the first
 * still works off its backlog. Together they would exceed the limit.
 */
function lasting(pool: Pool): Pool {
  return pool.once('connect', () => pool.removeAllListeners('disconnect'));
}
