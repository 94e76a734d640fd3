export { parseApiKeys } from './api-keys.js';
export * from './auth-strategy.js';
export * from './auth.decorators.js';
export * from './auth.module.js';
export type { AuthModuleOptions, JwtOptions } from './auth.options.js';
export * from './authenticator.service.js';
export type { Identity } from './identity.js';
export { isLoopback } from './loopback.js';
export { assertLocal } from './request-origin.js';
