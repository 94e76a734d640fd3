import { ConfigurableModuleBuilder } from '@nestjs/common';
import type { OperatorRoles } from '../common/index.js';

export interface JwtOptions {
  /** Where the provider publishes its signing keys. */
  jwksUrl: string;
  issuer: string;
  audience: string;
  /** The claim that holds the roles: a name, or a path such as `realm_access.roles`. */
  rolesClaim?: string;
  /** The claim that holds the tenant, in the same form. */
  tenantClaim?: string;
}

/** Give the same `operatorRole` and `viewerRole` as to `BackgroundTaskModule`, so that API keys can have them. */
export interface AuthModuleOptions extends OperatorRoles {
  /** Entries of the form `subject:role:key` or `subject:role:sha256:<hex>`. */
  apiKeys?: readonly string[];
  jwt?: JwtOptions;
  /**
   * Local mode, for development: asks for no credentials, serves only this machine, and makes every
   * caller an admin and an operator. An `@AuthStrategy()` turns it off.
   */
  localAdmin?: boolean;
  /** The pages of other origins that may act as the local admin, or use a browser's cookies. */
  localOrigins?: readonly string[];
}

export const {
  ConfigurableModuleClass: ConfigurableAuthModule,
  MODULE_OPTIONS_TOKEN: AUTH_OPTIONS,
} = new ConfigurableModuleBuilder<AuthModuleOptions>()
  .setClassMethodName('forRoot')
  .setExtras({}, (definition) => ({ ...definition, global: true }))
  .build();
