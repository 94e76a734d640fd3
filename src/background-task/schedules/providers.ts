import type { Provider } from '@nestjs/common';
import { BullSchedulers } from './bull-schedulers.service.js';
import { DeclaredSchedules } from './declared-schedules.service.js';
import { Scheduler } from './scheduler.service.js';
import { TaskSchedules } from './task-schedules.service.js';

/** `schedules/` stores schedules and fires their ticks. */
export const SCHEDULES_PROVIDERS: Provider[] = [
  BullSchedulers,
  DeclaredSchedules,
  Scheduler,
  TaskSchedules,
];
