import { withDeadline } from '../../common/index.js';
import { detached } from '../../scope/index.js';
import { HttpClientError, HttpTimeoutError } from '../http-client.errors.js';
import type {
  HttpCall,
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { canResend } from '../request/body.js';

/** A token is replaced when this much of its life is over. */
const REFRESH_AT = 0.9;

export interface AccessToken {
  token: string;
  /** Without it, the token is used until the upstream answers 401. */
  expiresInMs?: number;
}

/** Gets a new token. The client caches it for all callers, so it runs outside any request or task. */
export interface TokenProvider {
  getToken(): Promise<AccessToken>;
}

interface CachedToken {
  token: string;
  refreshAt: number;
}

/** Adds a bearer token. However many calls meet 401 together, they share one refresh. */
export class BearerHandler implements HttpHandler {
  private cached?: CachedToken;
  private refreshing?: Promise<CachedToken>;
  private readonly replayed = new WeakSet<HttpCall>();

  constructor(private readonly provider: TokenProvider) {}

  async handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    const { call, headers } = request;
    if (call.ownHeaders?.authorization !== undefined) return next(request);
    const fresh =
      this.cached && Date.now() < this.cached.refreshAt
        ? this.cached
        : undefined;
    const used =
      fresh ??
      (await this.refresh(call).catch((error: unknown) => {
        throw forCall(error, call);
      }));
    const response = await next({
      ...request,
      headers: { ...headers, authorization: `Bearer ${used.token}` },
    });
    if (response.status !== 401 || this.replayed.has(call)) return response;

    if (this.cached === used) this.cached = undefined;
    this.replayed.add(call);
    return canResend(request) ? this.handle(request, next) : response;
  }

  private refresh(call: HttpCall): Promise<CachedToken> {
    const fetchToken = async (): Promise<CachedToken> => {
      // Without a bound, one provider call that hangs would block the client for good.
      const { token, expiresInMs = Infinity } = await withDeadline(
        this.provider.getToken(),
        call.policy.deadlineMs,
        () => {
          throw new HttpTimeoutError(call, 'got no token in time');
        },
      );
      return (this.cached = {
        token,
        refreshAt: Date.now() + expiresInMs * REFRESH_AT,
      });
    };
    return (this.refreshing ??= detached(fetchToken).finally(
      () => (this.refreshing = undefined),
    ));
  }
}

/** That the call for a token was never sent does not mean that this one was not, in an earlier attempt. */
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
