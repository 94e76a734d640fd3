import { Module } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { ScopeCoreModule } from '../scope/index.js';
import { AuthGuard } from './auth.guard.js';
import { ConfigurableAuthModule } from './auth.options.js';
import { Authenticator } from './authenticator.service.js';

/** Closes every route of the application to callers without an API key or a JWT. */
@Module({
  imports: [ScopeCoreModule],
  providers: [Authenticator, { provide: APP_GUARD, useClass: AuthGuard }],
  exports: [Authenticator],
})
export class AuthModule extends ConfigurableAuthModule {}
