export * from './configure-app.js';
export * from './problem-details.filter.js';
export * from './problem-details.js';
export * from './web.module.js';
