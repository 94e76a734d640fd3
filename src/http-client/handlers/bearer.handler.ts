import type { ClientSettings } from '../client-settings.js';
import { HttpClientError } from '../http-client.errors.js';
import type {
  HttpCall,
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { BoundedTable, tooManyPartitions } from '../limits/bounded-table.js';
import { canResend } from '../request/body.js';
import { isRepeatable } from '../resilience/retry.js';
import { TokenCache } from './token-cache.js';

export interface AccessToken {
  token: string;
  /** Without it, the token is used until the upstream answers 401. */
  expiresInMs?: number;
}

export interface TokenRequest {
  /** Unset for calls that have no partition. */
  partition?: string;
}

/**
 * Gets a new token. All the callers of a partition share that token, so `getToken` runs outside any
 * request or task.
 */
export interface TokenProvider {
  getToken(request: TokenRequest): Promise<AccessToken>;
}

/**
 * Adds the bearer token of the call's partition. A call that gets a 401 is sent once more, with a
 * new token.
 */
export class BearerHandler implements HttpHandler {
  private readonly caches: BoundedTable<TokenCache>;
  private readonly replayed = new WeakSet<HttpCall>();

  /** @param isPerPartition `false` gives all partitions one token. */
  constructor(
    provider: TokenProvider,
    { maxPartitions, policy }: ClientSettings,
    private readonly isPerPartition = true,
  ) {
    this.caches = new BoundedTable({
      max: maxPartitions,
      whenFull: () => tooManyPartitions(maxPartitions),
      create: (call) => {
        const partition = this.ownerOf(call);
        return new TokenCache(
          () => provider.getToken({ partition }),
          policy.deadlineMs,
        );
      },
    });
  }

  handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    const { call } = request;
    if (call.ownHeaders?.authorization !== undefined) return next(request);
    return this.caches.use(this.ownerOf(call), call, (cache) =>
      this.send(cache, request, next),
    );
  }

  /** The partition whose token the call uses. */
  private ownerOf(call: HttpCall): string | undefined {
    return this.isPerPartition ? call.partition : undefined;
  }

  private async send(
    cache: TokenCache,
    request: HttpRequest,
    next: HttpNext,
  ): Promise<HttpResponse> {
    const { call, headers } = request;
    const used =
      cache.fresh ??
      (await cache.renew(call).catch((error: unknown) => {
        throw forCall(error, call);
      }));
    const response = await next({
      ...request,
      headers: { ...headers, authorization: `Bearer ${used.token}` },
    });
    if (response.status !== 401 || this.replayed.has(call)) return response;

    cache.forget(used);
    this.replayed.add(call);
    return canReplay(request, response)
      ? this.send(cache, request, next)
      : response;
  }
}

/**
 * A request that got 401 had no effect, so it can be sent again. But after a redirect such as 303,
 * the 401 answers the GET that followed, and the write before that GET may have taken effect.
 */
function canReplay(request: HttpRequest, { url }: HttpResponse): boolean {
  const becameGet =
    url !== undefined && request.call.sent.at(-1)?.method === 'GET';
  return becameGet ? isRepeatable(request) : canResend(request);
}

/**
 * Adapts an error of the token request to the call that needed the token. The error may say
 * `unsent` of the token request. If an earlier attempt of `call` was sent, that is not true of
 * `call`, so the flag is removed.
 */
function forCall(error: unknown, call: HttpCall): unknown {
  if (!(
    error instanceof HttpClientError &&
    error.unsent &&
    call.sent.length > 0
  ))
    return error;
  const type = error.constructor as typeof HttpClientError;
  const { message, retryAfterMs } = error;
  return new type(call, `was not sent again: ${message}`, {
    retryAfterMs,
    cause: error,
  });
}
