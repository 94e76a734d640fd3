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
import type { StoreLink } from './limits/store-link.js';
import { Partitions } from './partitions.js';
import { replyError } from './reply/reply-error.js';
import { discard } from './request/body.js';
import { headerFault } from './request/headers.js';
import type { BreakerState } from './resilience/circuit-breaker.js';
import {
  attemptTimeout,
  deadline,
  stoppedBy,
} from './resilience/time-limit.js';
import { AxiosHandler } from './transport/axios.handler.js';
import { clearToSend } from './transport/connection-pool.js';
import { ownLink, redirectLink } from './transport/link.js';
import { OriginPools } from './transport/origin-pools.js';

/** What a pipeline needs from other providers. */
export interface PipelineParts {
  perCall: HttpHandler[];
  perAttempt: HttpHandler[];
  /** Only for a client that has a shared limit. */
  store?: StoreLink;
}

/** Everything between one client's calls and the network. */
export class Pipeline {
  /** For tests: scripted replies in place of the pools. */
  transport?: HttpNext;

  private readonly own: OriginPools;
  /** The pools for redirects that leave the call's origin. They present no client certificate. */
  private readonly elsewhere: OriginPools;
  private readonly closing = new Cancellation();
  private partitions?: Partitions;
  private built?: HttpNext;
  private building?: Promise<HttpNext>;

  constructor(
    readonly settings: ClientSettings,
    private readonly axios: AxiosInstance | undefined,
    private readonly resolveParts: () => Promise<PipelineParts>,
  ) {
    this.own = new OriginPools(settings, ownLink(settings));
    this.elsewhere = new OriginPools(settings, redirectLink(settings));
  }

  get breakerState(): BreakerState {
    return this.partitions?.breakerState ?? 'closed';
  }

  /** Puts the steps together, once. Handlers are providers, so this cannot happen at construction. */
  build(): Promise<HttpNext> {
    return (this.building ??= detached(this.resolveParts).then(
      (parts) => (this.built = this.assemble(parts)),
    ));
  }

  /**
   * Resolves with a 2xx reply, or for `fetch` with any reply. `signal`, and the cancellation of the
   * current request or task, cancel the call and also destroy a reply that is still streaming.
   */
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
      if (status >= 300) {
        if (!call.asFetch) throw replyError(request, response);
        discard(request.body);
      }
      if (!Buffer.isBuffer(body) && !body.destroyed) {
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

  /**
   * Cancels the remaining calls and closes the pools. At shutdown, this runs after the grace period
   * of requests and tasks.
   */
  async close(): Promise<void> {
    this.closing.cancel(new ShutdownError());
    await Promise.all([this.own.close(), this.elsewhere.close()]);
  }

  private assemble({ perCall, perAttempt, store }: PipelineParts): HttpNext {
    const { settings } = this;
    const attemptSteps = [
      attemptTimeout,
      ...perAttempt,
      new RedirectHandler(settings, this.endingIn(this.elsewhere)),
      checkHeaders,
      ...(this.axios ? [new AxiosHandler(this.axios)] : []),
    ];
    const attempt = chain(attemptSteps, this.endingIn(this.own));
    const partitions = new Partitions(settings, store, attempt);
    this.partitions = partitions;
    const callSteps = [
      logging,
      new ContextHandler(settings.options.forwardCaller ?? false),
      ...perCall,
      deadline,
    ];
    return chain(callSteps, (request) => partitions.send(request));
  }

  private endingIn(pools: OriginPools): HttpNext {
    return (request) => {
      if (!this.transport) return pools.send(request);
      clearToSend(request);
      request.call.departure?.leave();
      return this.transport(request);
    };
  }
}

/**
 * Refuses an invalid header. It runs after every handler that could add one, and before axios,
 * which would alter the header silently.
 */
const checkHeaders: HttpHandler = {
  handle(request, next) {
    const fault = headerFault(request.headers);
    if (fault)
      throw new HttpInvalidRequestError(request.call, `was not sent: ${fault}`);
    return next(request);
  },
};
