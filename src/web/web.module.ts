import { Module, ValidationPipe } from '@nestjs/common';
import { APP_FILTER, APP_PIPE } from '@nestjs/core';
import { toFaults } from '../common/index.js';
import { InvalidRequestException } from './problem-details.js';
import { ProblemDetailsFilter } from './problem-details.filter.js';

/** What every route has: strict validation, and errors as problem+json. */
@Module({
  providers: [
    { provide: APP_FILTER, useClass: ProblemDetailsFilter },
    {
      provide: APP_PIPE,
      useValue: new ValidationPipe({
        transform: true,
        whitelist: true,
        forbidNonWhitelisted: true,
        exceptionFactory: (errors) =>
          new InvalidRequestException(toFaults(errors)),
      }),
    },
  ],
})
export class WebModule {}
