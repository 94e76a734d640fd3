import type { AxiosInstance } from 'axios';
import {
  ambient,
  Cancellation,
  detached,
  ShutdownError,
} from '../scope/index.js';
import type { ClientSettings } from './client-settings.js';
import { ContextHandler } from './handlers/context.handler.js';
import { logging } from './handlers/logging.handler.js';
import { RedirectHandler } from './handlers/redirect.handler.js';
import { HttpInvalidRequestError } from './http-client.errors.js';
import {
  chain,
  type HttpHandler,
  type HttpNext,
  type HttpRequest,
  type HttpResponse,
} from './http-handler.js';
import { OriginTable, type Destination } from './origins/origin-table.js';
import { replyError } from './reply/reply-error.js';
import { discard } from './request/body.js';
import { headerFault } from './request/headers.js';
import {
  CircuitBreaker,
  type BreakerState,
} from './resilience/circuit-breaker.js';
import { ConcurrencyLimit } from './resilience/concurrency-limit.js';
import { RateLimit } from './resilience/rate-limit.js';
import { retry } from './resilience/retry.js';
import {
  attemptTimeout,
  deadline,
  stoppedBy,
} from './resilience/time-limit.js';
import { AxiosHandler } from './transport/axios.handler.js';
import { ConnectionPool } from './transport/connection-pool.js';
import { ownLink, redirectLink, type Link } from './transport/link.js';

/** The handlers that come from options and from other modules. */
export interface CustomHandlers {
  perCall: HttpHandler[];
  perAttempt: HttpHandler[];
}

const WORST_FIRST: BreakerState[] = ['open', 'half-open'];

/** Everything between one client's calls and the network. */
export class Pipeline {
  /** For tests: scripted replies in place of the pools. */
  transport?: HttpNext;

  private readonly own: OriginTable;
  private readonly elsewhere: OriginTable;
  private readonly closing = new Cancellation();
  private perAttempt: HttpHandler[] = [];
  private built?: HttpNext;
  private building?: Promise<HttpNext>;

  constructor(
    readonly settings: ClientSettings,
    private readonly axios: AxiosInstance | undefined,
    private readonly resolveHandlers: () => Promise<CustomHandlers>,
  ) {
    // Pools are made when calls need them, but a faulty proxy is to fail start-up.
    void new ConnectionPool(settings, ownLink(settings)).close();
    this.own = new OriginTable(settings.maxOrigins, (origin) =>
      this.destinationFor(origin),
    );
    this.elsewhere = new OriginTable(settings.maxOrigins, () =>
      this.poolFor(redirectLink(settings)),
    );
  }

  /** With several origins, the worst among them. */
  get breakerState(): BreakerState {
    const states = this.own.destinations.map(({ breaker }) => breaker?.state);
    return WORST_FIRST.find((state) => states.includes(state)) ?? 'closed';
  }

  /** Puts the steps together, once. Handlers are providers, so this cannot happen at construction. */
  build(): Promise<HttpNext> {
    return (this.building ??= detached(this.resolveHandlers).then(
      ({ perCall, perAttempt }) => {
        const { options, origins } = this.settings;
        this.perAttempt = perAttempt;
        const steps = [
          logging,
          new ContextHandler(options.forwardCaller ?? false),
          ...perCall,
          deadline,
        ];
        return (this.built = chain(steps, (request) =>
          this.own.send(origins ? request.url.origin : '', request),
        ));
      },
    ));
  }

  /** Resolves with a 2xx reply, or rejects. `signal` and the ambient one also end a reply's stream. */
  async send(
    request: HttpRequest,
    signal?: AbortSignal,
  ): Promise<HttpResponse> {
    const { call, cancellation } = request;
    const surrounding = ambient().scope?.cancellation;
    const unfollowScope = surrounding && cancellation.follow(surrounding);
    const unfollowSignal = signal && cancellation.follow(signal);
    const unfollowClosing = cancellation.follow(this.closing);
    const unfollow = (): void => {
      unfollowClosing();
      unfollowScope?.();
      unfollowSignal?.();
    };

    let stream: Exclude<HttpResponse['body'], Buffer> | undefined;
    try {
      const response = await (this.built ?? (await this.build()))(request);
      const { status, body } = response;
      if (status >= 300) throw replyError(request, response);
      if (!Buffer.isBuffer(body)) {
        stream = body.once('close', unfollow);
        cancellation.subscribe((reason) =>
          body.destroy(stoppedBy(reason, call)),
        );
      }
      return response;
    } catch (error) {
      discard(request.body);
      throw error;
    } finally {
      if (!stream) unfollow();
    }
  }

  /** Cancels the calls that are left: by now, requests and tasks have had their grace. */
  async close(): Promise<void> {
    this.closing.cancel(new ShutdownError());
    const all = [...this.own.destinations, ...this.elsewhere.destinations];
    await Promise.all(all.map(({ pool }) => pool.close()));
  }

  /** The steps that follow the deadline. Each origin has its own, so that none holds up another. */
  private destinationFor(origin: string): Destination {
    const { settings } = this;
    const { name, concurrency, rateLimit } = settings;
    const breaker =
      settings.breaker &&
      new CircuitBreaker(
        origin ? `${name} for ${origin}` : name,
        settings.breaker,
      );
    const steps = [
      // Once per call
      concurrency && new ConcurrencyLimit(concurrency),
      retry,
      // Once per attempt
      rateLimit && new RateLimit(rateLimit),
      breaker,
      attemptTimeout,
      ...this.perAttempt,
      new RedirectHandler(settings, (request) =>
        this.elsewhere.send(request.url.origin, request),
      ),
      checkHeaders,
      this.axios && new AxiosHandler(this.axios),
    ].filter((step) => step !== undefined);
    const { pool, send } = this.poolFor(ownLink(settings));
    return { pool, breaker, send: chain(steps, send) };
  }

  private poolFor(link: Link): Destination {
    const pool = new ConnectionPool(this.settings, link);
    const send: HttpNext = (request) => {
      request.cancellation.throwIfCancelled();
      request.call.sent.push(request);
      return this.transport ? this.transport(request) : pool.send(request);
    };
    return { pool, send };
  }
}

/** Comes after every handler, and before axios, which would alter a faulty header silently. */
const checkHeaders: HttpHandler = {
  handle(request, next) {
    const fault = headerFault(request.headers);
    if (fault)
      throw new HttpInvalidRequestError(request.call, `was not sent: ${fault}`);
    return next(request);
  },
};
