import type { Dispatcher } from 'undici';
import { detached } from '../../scope/index.js';
import type { ClientSettings } from '../client-settings.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import { Slots } from '../limits/slots.js';
import { toWire, type Wire } from '../request/body.js';
import { createAgent } from './agent.js';
import { Exchange } from './exchange.js';
import type { Link } from './link.js';
import { ProxySettings } from './proxy-settings.js';

/**
 * The connections to one origin. At the end of each lifetime new calls go to a new undici agent,
 * while the old one finishes its calls and closes. undici's `clientTtl` is not enough, because a
 * pool with a backlog keeps feeding its expired connections.
 */
export class ConnectionPool {
  private readonly proxies: ProxySettings;
  /** One agent for each proxy. The key `undefined` stands for direct connections. */
  private readonly agents = new Map<URL | undefined, Dispatcher>();
  private retireAt = 0;
  /**
   * Requests wait here for a connection, and not in undici's queue. undici cannot drop a request
   * that has given up, and would later spend a connection on aborting it.
   */
  private readonly slots: Slots;

  constructor(
    private readonly settings: ClientSettings,
    private readonly link: Link,
  ) {
    // One connection of HTTP/2 carries many requests, and the server decides how many.
    const isMultiplexed = link.http2 && settings.baseUrl?.protocol !== 'http:';
    this.slots = new Slots(isMultiplexed ? Infinity : link.max);
    try {
      this.proxies = new ProxySettings(link);
    } catch {
      // The original error holds the URL, with any password in it.
      throw settings.fault(
        'its proxy, from connection.proxy, HTTP_PROXY or HTTPS_PROXY, must be a URL such as http://proxy:3128.',
      );
    }
  }

  send(request: HttpRequest): Promise<HttpResponse> {
    const wire = toWire(request);
    return wire instanceof Promise
      ? wire.then((measured) => this.enqueue(request, measured))
      : this.enqueue(request, wire);
  }

  /**
   * Cancel the calls before this. It destroys only the current agents, and a replaced agent stays
   * open until its calls have ended.
   */
  async close(): Promise<void> {
    await Promise.all([...this.agents.values()].map((one) => one.destroy()));
  }

  private enqueue(request: HttpRequest, wire: Wire): Promise<HttpResponse> {
    if (this.slots.tryTake()) return this.dispatch(request, wire);
    return this.slots
      .wait(request.cancellation)
      .then(() => this.dispatch(request, wire));
  }

  /** The request has a slot, which its exchange hands back when the connection is free again. */
  private dispatch(
    request: HttpRequest,
    { body, headers }: Wire,
  ): Promise<HttpResponse> {
    const { call, method, url } = request;
    const options = {
      origin: url.origin,
      path: url.pathname + url.search,
      method,
      headers,
      // undici takes any async iterable, though its types name only streams.
      body: body as Dispatcher.DispatchOptions['body'],
      // The attempt timeout already limits a buffered reply. A streamed reply may take any time, so
      // only its silences are limited.
      headersTimeout: 0,
      bodyTimeout: call.streamsReply ? call.policy.attemptTimeoutMs : 0,
    };
    return new Promise((resolve, reject) => {
      try {
        clearToSend(request);
      } catch (error) {
        this.slots.release();
        throw error;
      }
      const exchange = new Exchange(request, this.settings, {
        resolve,
        reject,
        freeSlot: () => this.slots.release(),
      });
      try {
        // The sockets and timers that this may start outlive the call, and serve other callers.
        detached(() => this.agentFor(url).dispatch(options, exchange));
      } catch (error) {
        exchange.onResponseError(undefined, error as Error);
      }
    });
  }

  private agentFor(url: URL): Dispatcher {
    if (performance.now() >= this.retireAt) {
      for (const agent of this.agents.values()) agent.close(() => {});
      this.agents.clear();
      this.retireAt = performance.now() + this.link.lifetimeMs;
    }
    const proxy = this.proxies.proxyFor(url);
    let agent = this.agents.get(proxy);
    if (!agent) this.agents.set(proxy, (agent = createAgent(this.link, proxy)));
    return agent;
  }
}

/**
 * The last check before a request is handed to the network. It throws if the call was cancelled or
 * a 429 has paused it, and otherwise records the request as sent.
 */
export function clearToSend(request: HttpRequest): void {
  request.cancellation.throwIfCancelled();
  request.call.departure?.confirm();
  request.call.sent.push(request);
}
