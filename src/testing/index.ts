export type {
  TaskInspector,
  Trial,
  TrialOptions,
} from '../background-task/index.js';
export * from './eventually.js';
export * from './mock-upstream.js';
export * from './test-app.js';
export * from './test-database.js';
