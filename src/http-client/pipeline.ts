import type { AxiosInstance } from 'axios';
import { ambient, Cancellation, ShutdownError } from '../scope/index.js';
import type { ClientSettings } from './client-settings.js';
import { ContextHandler } from './handlers/context.handler.js';
import { logging } from './handlers/logging.handler.js';
import { RedirectHandler } from './handlers/redirect.handler.js';
import { errorClassOf, HttpInvalidRequestError } from './http-client.errors.js';
import {
  chain,
  type HttpHandler,
  type HttpNext,
  type HttpRequest,
  type HttpResponse,
} from './http-handler.js';
import { detailsOf } from './reply/reply-error.js';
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

/** The handlers that come from options and from other modules. */
export interface CustomHandlers {
  perCall: HttpHandler[];
  perAttempt: HttpHandler[];
}

/** Everything between one client's calls and the network. */
export class Pipeline {
  /** The last step. Tests replace it with scripted replies. */
  transport: HttpNext = (request) => this.pool.send(request);

  private readonly pool: ConnectionPool;
  private readonly breaker?: CircuitBreaker;
  private readonly closing = new Cancellation();
  private built?: HttpNext;
  private building?: Promise<HttpNext>;

  constructor(
    readonly settings: ClientSettings,
    private readonly axios: AxiosInstance | undefined,
    private readonly resolveHandlers: () => Promise<CustomHandlers>,
  ) {
    this.pool = new ConnectionPool(settings);
    this.breaker = settings.breaker && new CircuitBreaker(settings.breaker);
  }

  get breakerState(): BreakerState {
    return this.breaker?.state ?? 'closed';
  }

  /** Puts the steps together, once. Handlers are providers, so this cannot happen at construction. */
  build(): Promise<HttpNext> {
    return (this.building ??= this.resolveHandlers().then(
      ({ perCall, perAttempt }) => {
        const { options, concurrency, rateLimit, maxRedirects } = this.settings;
        const steps = [
          // Once per call
          logging,
          new ContextHandler(options.forwardCaller ?? false),
          ...perCall,
          deadline,
          concurrency && new ConcurrencyLimit(concurrency),
          retry,
          // Once per attempt
          rateLimit && new RateLimit(rateLimit),
          this.breaker,
          attemptTimeout,
          ...perAttempt,
          new RedirectHandler(maxRedirects),
          checkHeaders,
          this.axios && new AxiosHandler(this.axios),
        ].filter((step) => step !== undefined);
        return (this.built = chain(steps, (request) => {
          request.call.sent.push(request);
          return this.transport(request);
        }));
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
      if (status >= 300)
        throw new (errorClassOf(status))(
          call,
          `answered ${status}`,
          detailsOf(request, response),
        );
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
  close(): Promise<void> {
    this.closing.cancel(new ShutdownError());
    return this.pool.close();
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
