import { Module } from '@nestjs/common';
import { APP_FILTER, APP_GUARD, APP_PIPE } from '@nestjs/core';
import { BodyGuard } from './body.guard.js';
import { ProblemDetailsFilter } from './problem-details.filter.js';
import { StrictValidationPipe } from './strict-validation.pipe.js';

/**
 * What every route has: limits, strict validation, and errors as problem+json. Import it after
 * `AuthModule`, since guards run in that order and the rate limit needs the caller.
 */
@Module({
  providers: [
    { provide: APP_FILTER, useClass: ProblemDetailsFilter },
    { provide: APP_GUARD, useClass: BodyGuard },
    { provide: APP_PIPE, useClass: StrictValidationPipe },
  ],
})
export class WebModule {}
