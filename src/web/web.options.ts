import {
  Inject,
  Injectable,
  Optional,
  type INestApplication,
} from '@nestjs/common';
import type { DocumentBuilder } from '@nestjs/swagger';
import type { ThrottlerStorage } from '@nestjs/throttler';
import { APP_NAME, DEFAULT_APP_NAME } from '../common/index.js';

export interface WebOptions {
  /** Changes the general part of the OpenAPI document: `(document) => document.setVersion('2')`. */
  openApi?: (document: DocumentBuilder) => unknown;
  /** For Nest's `useSecurityHeaders`. Each field replaces the starter's value for that header. */
  securityHeaders?: Parameters<INestApplication['useSecurityHeaders']>[0];
  /** Where the rate limit counts requests. By default each process counts in its own memory. */
  rateLimitStorage?: ThrottlerStorage;
}

/** The token of the options. `CoreModule` provides it. */
export const WEB_OPTIONS = Symbol('WEB_OPTIONS');

/** The name and the options for `configureApp`, with defaults for an application that gives none. */
@Injectable()
export class WebConfig {
  constructor(
    @Optional() @Inject(APP_NAME) readonly name: string = DEFAULT_APP_NAME,
    @Optional() @Inject(WEB_OPTIONS) readonly options: WebOptions = {},
  ) {}
}
