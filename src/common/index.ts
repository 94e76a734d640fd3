export * from './errors.js';
export * from './in-flight.js';
export * from './loggable.js';
export * from './paging.js';
export * from './schema-origins.js';
export * from './schema.js';
export * from './time.js';
export * from './validation.js';
