export * from './ambient.js';
export * from './application-lifetime.service.js';
export * from './cancellation.js';
export * from './current-caller.service.js';
export * from './scope-ended.error.js';
export * from './scope-runner.service.js';
export * from './scope.module.js';
export type { ScopeModuleOptions } from './scope.options.js';
export * from './tracing.js';
