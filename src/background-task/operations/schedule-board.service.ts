import { Injectable, NotFoundException } from '@nestjs/common';
import { toPage, type Page, type PageQuery } from '../../common/index.js';
import { Scheduler } from '../schedules/scheduler.service.js';
import { Schedules, type Schedule } from '../storage/schedules.repository.js';
import { fromHold, type StoredTask } from '../storage/stored-task.js';
import type { ScheduleSummary } from './operations.types.js';

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;

/** The schedules of all tenants, whether declared in the code or set at run time, as an operator sees them. */
@Injectable()
export class ScheduleBoard {
  constructor(
    private readonly schedules: Schedules,
    private readonly scheduler: Scheduler,
  ) {}

  async page(query: PageQuery): Promise<Page<ScheduleSummary>> {
    const [schedules, total] = await this.schedules.page(
      query.skip,
      query.take,
    );
    return toPage(schedules.map(toSummary), total, query);
  }

  /** An extra tick. `id` is the task's name for a declared schedule, and the schedule's own id for any other. */
  async run(id: string): Promise<StoredTask> {
    const hold =
      (await this.scheduler.fireNow(
        this.schedules.identityOfDeclared(id).id,
      )) ?? (UUID.test(id) ? await this.scheduler.fireNow(id) : undefined);
    if (!hold)
      throw new NotFoundException('There is no schedule with this id.');
    return fromHold(hold);
  }
}

function toSummary(schedule: Omit<Schedule, 'data'>): ScheduleSummary {
  const { id, declared, key, tenant, name, rule, nextAt, lastAt } = schedule;
  return {
    id: declared ? name : id,
    key: declared ? null : key,
    tenant: JSON.parse(tenant),
    name,
    ...rule,
    nextRunAt: new Date(nextAt),
    lastRunAt: lastAt ? new Date(lastAt) : null,
    lastTaskId: schedule.lastTask,
  };
}
