export {
  mockTaskQueue,
  type FastForwardOptions,
  type MockTaskQueue,
  type RecordedTask,
  type TaskInspector,
  type Trial,
  type TrialOptions,
} from '../background-task/index.js';
export * from './eventually.js';
export * from './mock-upstream.js';
export * from './test-app.js';
export * from './test-database.js';
