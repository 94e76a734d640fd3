import {
  HttpException,
  Inject,
  Injectable,
  type ExecutionContext,
} from '@nestjs/common';
import {
  ThrottlerGuard,
  type ThrottlerLimitDetail,
  type ThrottlerRequest,
} from '@nestjs/throttler';
import type { Request } from 'express';
import { Settings } from '../config/index.js';
import { CurrentCaller } from '../scope/index.js';

class RateLimitException extends HttpException {
  readonly retryAfterMs: number;

  constructor({ limit, ttl, timeToBlockExpire }: ThrottlerLimitDetail) {
    super(
      `The rate limit of ${limit} requests in ${ttl / 1000} s is used up.`,
      429,
    );
    this.retryAfterMs = timeToBlockExpire * 1000;
  }
}

/**
 * Limits the rate of requests for each signed-in caller, and for each IP address if there is no caller.
 * It must run after `AuthGuard`, which signs the caller in.
 */
@Injectable()
export class RateLimitGuard extends ThrottlerGuard {
  @Inject() private readonly caller: CurrentCaller;
  @Inject() private readonly settings: Settings;

  protected override async shouldSkip(
    context: ExecutionContext,
  ): Promise<boolean> {
    return (
      this.settings.RATE_LIMIT_PER_MINUTE === 0 ||
      context.getType() !== 'http' ||
      context.getArgByIndex<Request>(0).path.startsWith('/health/')
    );
  }

  protected override async getTracker(request: Request): Promise<string> {
    const { subject, tenant } = this.caller;
    return subject === undefined
      ? super.getTracker(request)
      : JSON.stringify([tenant, subject]);
  }

  /**
   * The throttler counts each route separately by default. This makes all routes share one count for
   * each caller, except routes whose `@Throttle()` sets another limit.
   */
  protected override handleRequest(hit: ThrottlerRequest): Promise<boolean> {
    const { limit, ttl, throttler } = hit;
    if (limit === throttler.limit && ttl === throttler.ttl)
      hit.generateKey = (_, tracker) => tracker;
    return super.handleRequest(hit);
  }

  protected override async throwThrottlingException(
    _: ExecutionContext,
    detail: ThrottlerLimitDetail,
  ): Promise<void> {
    throw new RateLimitException(detail);
  }
}
