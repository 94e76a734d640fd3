import type { Migration } from '../../../database/index.js';
import { createTaskActions } from './actions.migration.js';
import { createTaskEditsAndWorkers } from './edits-and-workers.migration.js';
import { createTaskHolds } from './holds.migration.js';
import { createTaskOutbox } from './outbox.migration.js';
import { createTaskStepsAndTags } from './steps-and-tags.migration.js';

export const TASK_MIGRATIONS: Migration[] = [
  createTaskOutbox,
  createTaskHolds,
  createTaskEditsAndWorkers,
  createTaskStepsAndTags,
  createTaskActions,
];
