export * from './config.module.js';
export { ENVIRONMENT, type Environment } from './environment.js';
export * from './setting.decorators.js';
export * from './settings.js';
