export * from './configure-app.js';
export { createOpenApiDocument } from './openapi.js';
export * from './problem-details.filter.js';
export * from './problem-details.js';
export * from './web.module.js';
export { WEB_OPTIONS, type WebOptions } from './web.options.js';
