import { Logger } from '@nestjs/common';
import { withDeadline } from '../../common/index.js';
import { detached } from '../../scope/index.js';
import {
  HttpClientError,
  HttpInvalidRequestError,
  HttpTimeoutError,
} from '../http-client.errors.js';
import type { HttpCall } from '../http-handler.js';
import type { AccessToken } from './bearer.handler.js';

/** A token is replaced when this much of its life is over. */
const REFRESH_AT = 0.9;
/** The longest that calls wait for a refresh while the old token is still valid. */
const PATIENCE_MS = 1000;
/** After a failed refresh, how long to use a token that is still valid before the next refresh. */
const REST_MS = 5000;

const logger = new Logger('HttpClient');

export interface CachedToken {
  token: string;
  refreshAt: number;
  expiresAt: number;
}

interface Refresh {
  startedAt: number;
  result: Promise<CachedToken>;
}

/** The token of one partition. However many calls need a new one, they share one refresh. */
export class TokenCache {
  private cached?: CachedToken;
  private refresh?: Refresh;

  /**
   * @param timeoutMs Limits `getToken`. Otherwise a provider that hangs would block every later
   * call.
   */
  constructor(
    private readonly getToken: () => Promise<AccessToken>,
    private readonly timeoutMs: number,
  ) {}

  /** The token, unless it is time to replace it. */
  get fresh(): CachedToken | undefined {
    const { cached } = this;
    return cached && Date.now() < cached.refreshAt ? cached : undefined;
  }

  /**
   * Returns a new token. If the refresh fails or is slow, returns the old token as long as that is
   * valid.
   */
  async renew(call: HttpCall): Promise<CachedToken> {
    const { startedAt, result } = (this.refresh ??= {
      startedAt: Date.now(),
      result: detached(() => this.fetch(call)).finally(
        () => (this.refresh = undefined),
      ),
    });
    const old = this.valid;
    if (!old) return result;
    const waitMs = Math.min(
      startedAt + PATIENCE_MS - Date.now(),
      (old.expiresAt - Date.now()) / 2,
      call.policy.attemptTimeoutMs / 4,
      (call.endsAt - performance.now()) / 4,
    );
    const inTime = await withDeadline(
      result.catch(() => undefined),
      Math.max(0, waitMs),
      () => undefined,
    );
    return inTime ?? this.valid ?? result;
  }

  /** Drops a token that the upstream has refused, unless a newer token has replaced it already. */
  forget(token: CachedToken): void {
    if (this.cached === token) this.cached = undefined;
  }

  private get valid(): CachedToken | undefined {
    const { cached } = this;
    return cached && Date.now() < cached.expiresAt ? cached : undefined;
  }

  private async fetch(call: HttpCall): Promise<CachedToken> {
    // The token is issued after this moment, so a lifetime counted from here never ends too late.
    const askedAt = Date.now();
    try {
      const { token, expiresInMs = Infinity } = await withDeadline(
        this.getToken(),
        Math.max(this.timeoutMs, call.policy.deadlineMs),
        () => {
          throw new HttpTimeoutError(call, 'got no token in time');
        },
      );
      if (!token)
        throw new HttpInvalidRequestError(
          call,
          'was not sent: getToken gave no token',
        );
      return (this.cached = {
        token,
        refreshAt: askedAt + expiresInMs * REFRESH_AT,
        expiresAt: askedAt + expiresInMs,
      });
    } catch (error) {
      this.keepValid(call, error);
      throw error;
    }
  }

  private keepValid({ client }: HttpCall, error: unknown): void {
    const { valid } = this;
    if (!valid) return;
    const leftMs = valid.expiresAt - Date.now();
    valid.refreshAt = Date.now() + Math.min(REST_MS, leftMs / 2);
    // Only the client's own errors are known to hold no secret.
    const cause =
      error instanceof HttpClientError ? error.message : 'getToken failed';
    logger.warn(
      `${client} could not refresh its token, and uses the old one, which is valid for ${leftMs} ms more: ${cause}`,
    );
  }
}
