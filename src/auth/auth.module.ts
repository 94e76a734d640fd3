import { Module } from '@nestjs/common';
import { APP_GUARD, DiscoveryModule } from '@nestjs/core';
import { ScopeCoreModule } from '../scope/index.js';
import { AuthGuard } from './auth.guard.js';
import { ConfigurableAuthModule } from './auth.options.js';
import { Authenticator } from './authenticator.service.js';
import { FieldGuardCheck } from './field-guard-check.service.js';
import { Strategies } from './strategies.service.js';

/** Closes every route of the application to callers without a login, an API key or a JWT. */
@Module({
  imports: [DiscoveryModule, ScopeCoreModule],
  providers: [
    Authenticator,
    Strategies,
    FieldGuardCheck,
    { provide: APP_GUARD, useClass: AuthGuard },
  ],
  exports: [Authenticator],
})
export class AuthModule extends ConfigurableAuthModule {}
