export * from './app-logger.service.js';
export * from './observability.module.js';
