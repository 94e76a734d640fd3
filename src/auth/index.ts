export { parseApiKeys } from './api-keys.js';
export * from './auth.decorators.js';
export * from './auth.module.js';
export type { AuthModuleOptions, JwtOptions } from './auth.options.js';
export * from './authenticator.service.js';
export { assertLocal, isLoopback } from './request-origin.js';
