import type { Provider } from '@nestjs/common';
import { TaskCanceller } from './task-canceller.service.js';
import { TaskControl } from './task-control.service.js';
import { TaskRetrier } from './task-retrier.service.js';
import { WakeUps } from './wake-ups.service.js';
import { TaskDeleter } from './task-deleter.service.js';

/** `control/` cancels, retries and wakes tasks. */
export const CONTROL_PROVIDERS: Provider[] = [
  TaskCanceller,
  TaskControl,
  TaskRetrier,
  WakeUps,
  TaskDeleter,
];
