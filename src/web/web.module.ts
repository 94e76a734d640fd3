import { Module } from '@nestjs/common';
import { APP_FILTER, APP_GUARD, APP_PIPE } from '@nestjs/core';
import { ThrottlerModule } from '@nestjs/throttler';
import { Settings } from '../config/index.js';
import { BodyGuard } from './body.guard.js';
import { ProblemDetailsFilter } from './problem-details.filter.js';
import { RateLimitGuard } from './rate-limit.guard.js';
import { StrictValidationPipe } from './strict-validation.pipe.js';
import { WEB_OPTIONS, WebConfig, type WebOptions } from './web.options.js';
import { WindowCounters } from './window-counters.js';

/**
 * What every route has: limits, strict validation, and errors as problem+json. Import it after
 * `AuthModule`, since guards run in that order and the rate limit needs the caller.
 */
@Module({
  imports: [
    ThrottlerModule.forRootAsync({
      inject: [Settings, { token: WEB_OPTIONS, optional: true }],
      useFactory: (settings: Settings, options?: WebOptions) => ({
        throttlers: [{ limit: settings.RATE_LIMIT_PER_MINUTE, ttl: 60_000 }],
        storage: options?.rateLimitStorage ?? new WindowCounters(),
        setHeaders: false,
      }),
    }),
  ],
  providers: [
    WebConfig,
    { provide: APP_FILTER, useClass: ProblemDetailsFilter },
    { provide: APP_GUARD, useClass: RateLimitGuard },
    { provide: APP_GUARD, useClass: BodyGuard },
    { provide: APP_PIPE, useClass: StrictValidationPipe },
  ],
})
export class WebModule {}
