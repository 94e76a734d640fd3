import { Controller, Delete, Get, Param, Put } from '@nestjs/common';
import {
  TaskSchedules,
  type ScheduleInfo,
} from '../../src/background-task/index.js';
import { TICK_MS } from '../ledger.js';
import { TickTask } from './tick.task.js';

@Controller('schedules')
export class SchedulesController {
  constructor(private readonly schedules: TaskSchedules) {}

  @Get()
  list(): Promise<ScheduleInfo[]> {
    return this.schedules.list();
  }

  @Put(':key')
  upsert(@Param('key') key: string): Promise<ScheduleInfo> {
    return this.schedules.upsert(key, TickTask, {
      ...(key.startsWith('cron')
        ? { cron: '* * * * * *' }
        : { everyMs: TICK_MS }),
      priority: 1, // behind a backlog, nearly all ticks would be skipped
      payload: { label: key, key, takesMs: 0, hasEffects: false },
    });
  }

  @Delete(':key')
  async remove(@Param('key') key: string): Promise<void> {
    await this.schedules.remove(key);
  }
}
