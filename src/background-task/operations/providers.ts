import type { Provider } from '@nestjs/common';
import { BulkActions } from './bulk-actions.service.js';
import { QueueBoard } from './queue-board.service.js';
import { ScheduleBoard } from './schedule-board.service.js';
import { TaskExaminer } from './task-examiner.service.js';
import { TaskFinder } from './task-finder.service.js';
import { TaskOperations } from './task-operations.service.js';
import { TaskWaits } from './task-waits.service.js';
import { TagSearch } from './tag-search.service.js';

/** `operations/` has what an operator does: searches, bulk actions and the views of queues and schedules. */
export const OPERATIONS_PROVIDERS: Provider[] = [
  BulkActions,
  QueueBoard,
  ScheduleBoard,
  TaskExaminer,
  TaskFinder,
  TaskOperations,
  TaskWaits,
  TagSearch,
];
