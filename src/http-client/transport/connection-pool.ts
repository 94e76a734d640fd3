import type { Dispatcher } from 'undici';
import { detached } from '../../scope/index.js';
import type { ClientSettings } from '../client-settings.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import { toWire, type Wire } from '../request/body.js';
import { createAgent } from './agent.js';
import { Exchange } from './exchange.js';
import type { Link } from './link.js';

/**
 * The connections to one origin. At the end of each lifetime new calls go to a new undici agent,
 * while the old one finishes its calls and closes. undici's `clientTtl` is not enough, because a
 * pool with a backlog keeps feeding its expired connections.
 */
export class ConnectionPool {
  private current: Dispatcher;
  private retireAt: number;

  constructor(
    private readonly settings: ClientSettings,
    private readonly link: Link,
  ) {
    this.retireAt = performance.now() + this.link.lifetimeMs;
    try {
      this.current = createAgent(this.link);
    } catch {
      // undici's own error holds the URL, with any password in it.
      throw settings.fault(
        'its proxy, from connection.proxy, HTTP_PROXY or HTTPS_PROXY, must be a URL such as http://proxy:3128.',
      );
    }
  }

  send(request: HttpRequest): Promise<HttpResponse> {
    const wire = toWire(request);
    return wire instanceof Promise
      ? wire.then((measured) => this.dispatch(request, measured))
      : this.dispatch(request, wire);
  }

  /** Cancel the calls first: a retired dispatcher closes only when its own have ended. */
  async close(): Promise<void> {
    await this.current.destroy();
  }

  private dispatch(
    request: HttpRequest,
    { body, headers }: Wire,
  ): Promise<HttpResponse> {
    const { call, method, url, cancellation } = request;
    return new Promise((resolve, reject) => {
      cancellation.throwIfCancelled();
      const exchange = new Exchange(request, this.settings, resolve, reject);
      // The sockets and timers that this may start outlive the call, and serve other callers.
      detached(() =>
        this.dispatcher().dispatch(
          {
            origin: url.origin,
            path: url.pathname + url.search,
            method,
            headers,
            // undici takes any async iterable, though its types name only streams.
            body: body as Dispatcher.DispatchOptions['body'],
            // The pipeline bounds a reply that is gathered. A stream may go on, but not fall silent.
            headersTimeout: 0,
            bodyTimeout: call.streamsReply ? call.policy.attemptTimeoutMs : 0,
          },
          exchange,
        ),
      );
    });
  }

  private dispatcher(): Dispatcher {
    if (performance.now() < this.retireAt) return this.current;
    this.current.close(() => {});
    this.current = createAgent(this.link);
    this.retireAt = performance.now() + this.link.lifetimeMs;
    return this.current;
  }
}
