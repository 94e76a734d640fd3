export * from './audit/audit.module.js';
export * from './todos/todos.module.js';
export * from './todos/todos.settings.js';
