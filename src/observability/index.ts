export * from './app-logger.service.js';
export * from './http-calls/call-observer.handler.js';
export * from './metrics/metrics.service.js';
export * from './observability.module.js';
export * from './queue-dashboard.js';
export * from './request-observer.service.js';
export * from './tally.js';
