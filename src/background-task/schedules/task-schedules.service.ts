import { Injectable, type Type } from '@nestjs/common';
import { ForeignTransaction } from '../../database/index.js';
import {
  ApplicationLifetime,
  assertNotAbandoned,
  callerToCarry,
  type Caller,
} from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { demand, toPriority } from '../enqueue/option-checks.js';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import type { Envelope } from '../storage/envelope.js';
import { idOf } from '../storage/ids.js';
import { answered } from '../storage/outage.js';
import { decode } from '../storage/plain-data.js';
import { callerOf } from '../storage/stored-task.js';
import { onceCommitted, TaskDatabase } from '../storage/task-database.js';
import { TaskRegistry } from '../task-registry.service.js';
import type { TaskSchedule } from '../task.decorator.js';
import type { PayloadOf, TaskHandler } from '../task.types.js';
import { DeclaredSchedules } from './declared-schedules.service.js';
import { COLUMNS, Scheduler, type ScheduleRow } from './scheduler.service.js';
import { tickAfter, toRule } from './ticks.js';

/** A schedule that was set at run time. It has `cron` and `timeZone`, or `everyMs`. */
export interface ScheduleInfo {
  key: string;
  /** The task's. */
  name: string;
  cron?: string;
  timeZone?: string;
  everyMs?: number;
  priority: number;
  payload: unknown;
  caller: Caller;
  nextRunAt: Date;
  lastRunAt: Date | null;
  lastTaskId: string | null;
}

/**
 * Schedules that are not fixed in `@Task`. Those set at run time have keys, which are separate for
 * each tenant, and they commit with the surrounding transaction.
 */
@Injectable()
export class TaskSchedules {
  constructor(
    private readonly registry: TaskRegistry,
    private readonly keys: TaskKeys,
    private readonly declared: DeclaredSchedules,
    private readonly scheduler: Scheduler,
    private readonly database: TaskDatabase,
    private readonly settings: TaskSettings,
    private readonly lifetime: ApplicationLifetime,
  ) {}

  /** For a schedule that comes from a setting. Call it in a constructor or in `onModuleInit`. */
  set<T extends TaskHandler>(
    type: Type<T>,
    schedule: TaskSchedule<PayloadOf<T>>,
  ): void {
    const task = this.registry.of(type);
    task.require(
      !this.lifetime.started,
      'its schedule can be set only during start-up. Use TaskSchedules.upsert after that',
    );
    this.declared.plan(task, schedule);
  }

  /** Adds or replaces a schedule, whose ticks run as the present caller. An unchanged rule keeps its next tick. */
  async upsert<T extends TaskHandler>(
    key: string,
    type: Type<T>,
    schedule: TaskSchedule<PayloadOf<T>>,
  ): Promise<ScheduleInfo> {
    assertNotAbandoned();
    await ForeignTransaction.refuse('A change of schedule');
    demand(
      typeof key === 'string' &&
        /^[^\0]{1,255}$/.test(key) &&
        key.isWellFormed(),
      'The key of a schedule must be 1 to 255 characters of text',
    );
    const task = this.registry.of(type);
    const { subject, roles, tenant } = callerToCarry();
    const id = this.idOf(key);
    const rule = toRule(schedule);
    const data: Envelope = {
      ...(await task.encodePayload(schedule.payload)),
      access: task.access,
      caller: JSON.stringify({ subject, roles, tenant }),
    };
    this.keys.limitOf(task, { id, data }); // so that a faulty key is refused now
    const at = Date.now();
    const [info] = await this.query(
      `insert into task_schedules as old (prefix, tenant, id, key, name, rule, priority, data, "nextAt")
       values ($1, $2, $3, $4, $5, $6, $7, $8, $9)
       on conflict (id) do update
         set name = $5, rule = $6, priority = $7, data = $8,
             "nextAt" = case when old.rule = $6 then old."nextAt" else $9 end
       returning ${COLUMNS}`,
      id,
      key,
      task.name,
      rule,
      toPriority(schedule.priority),
      JSON.stringify(data),
      'cron' in rule ? tickAfter({ at, rule, seed: id }, at) : at,
    );
    onceCommitted(this.scheduler.wake);
    return info;
  }

  /** Tells whether there was one. A tick that has become a task still runs. */
  async remove(key: string): Promise<boolean> {
    assertNotAbandoned();
    await ForeignTransaction.refuse('A change of schedule');
    const removed = await this.query(
      `delete from task_schedules where prefix = $1 and tenant = $2 and id = $3 returning ${COLUMNS}`,
      this.idOf(key),
    );
    return removed.length > 0;
  }

  async get(key: string): Promise<ScheduleInfo | undefined> {
    const [info] = await this.query(
      `select ${COLUMNS} from task_schedules where prefix = $1 and tenant = $2 and id = $3`,
      this.idOf(key),
    );
    return info;
  }

  /** The present tenant's, by key: all of them, or a page. */
  list(page: { skip?: number; take?: number } = {}): Promise<ScheduleInfo[]> {
    return this.query(
      `select ${COLUMNS} from task_schedules where prefix = $1 and tenant = $2
        order by key collate "C" offset $3 limit $4`,
      page.skip,
      page.take,
    );
  }

  private idOf(key: string): string {
    return idOf(this.settings.prefix, callerToCarry().tenant, key);
  }

  /** `$1` is the prefix and `$2` the tenant. */
  private async query(
    text: string,
    ...values: unknown[]
  ): Promise<ScheduleInfo[]> {
    const tenant = JSON.stringify(callerToCarry().tenant ?? null);
    const rows = await answered(
      this.database.query<ScheduleRow>(text, [
        this.settings.prefix,
        tenant,
        ...values,
      ]),
    );
    return rows.map(toScheduleInfo);
  }
}

function toScheduleInfo(row: ScheduleRow): ScheduleInfo {
  const { id, key, name, rule, priority, nextAt, lastAt, lastTask } = row;
  const data: Envelope = JSON.parse(row.data);
  return {
    key,
    name,
    ...rule,
    priority,
    payload: decode(data.payload),
    caller: callerOf({ id, data }),
    nextRunAt: new Date(nextAt),
    lastRunAt: lastAt === null ? null : new Date(lastAt),
    lastTaskId: lastTask,
  };
}
