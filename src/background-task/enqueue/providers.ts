import type { Provider } from '@nestjs/common';
import { BacklogLimit } from './backlog-limit.service.js';
import { RepeatFinder } from './repeats.service.js';
import { TaskBatcher } from './task-batcher.service.js';
import { TaskDrafts } from './task-drafts.service.js';
import { TaskKeys } from './task-keys.service.js';
import { TaskProducer } from './task-producer.service.js';
import { TaskWriter } from './task-writer.service.js';
import { Uniqueness } from './uniqueness.service.js';

/** `enqueue/` checks new tasks, works out what each must wait for, and stores them. */
export const ENQUEUE_PROVIDERS: Provider[] = [
  BacklogLimit,
  RepeatFinder,
  TaskBatcher,
  TaskDrafts,
  TaskKeys,
  TaskProducer,
  TaskWriter,
  Uniqueness,
];
