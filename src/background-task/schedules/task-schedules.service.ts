import { Injectable, type Type } from '@nestjs/common';
import { ForeignTransaction } from '../../database/index.js';
import {
  ApplicationLifetime,
  assertNotAbandoned,
  callerToCarry,
  type Caller,
} from '../../scope/index.js';
import { demand, isShortText, toPriority } from '../enqueue/option-checks.js';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import type { Envelope } from '../storage/envelope.js';
import { answered } from '../storage/outage.js';
import { decode } from '../storage/plain-data.js';
import { Schedules, type Schedule } from '../storage/schedules.repository.js';
import { callerOf } from '../storage/stored-task.js';
import { onceCommitted } from '../storage/task-database.js';
import { TaskRegistry } from '../task-registry.service.js';
import type { TaskSchedule } from '../task.decorator.js';
import { InvalidTaskError } from '../task.errors.js';
import type { PayloadOf, TaskHandler } from '../task.types.js';
import { DeclaredSchedules } from './declared-schedules.service.js';
import { Scheduler } from './scheduler.service.js';
import { firstTick, toRule } from './ticks.js';

/** A schedule that was set at run time. It has `cron` and `timeZone`, or `everyMs`. */
export interface ScheduleInfo {
  key: string;
  /** The name of its task. */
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
    private readonly schedules: Schedules,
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
    this.declared.declare(task, schedule);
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
      isShortText(key),
      'The key of a schedule must be 1 to 255 characters of text',
    );
    const task = this.registry.of(type);
    demand(
      !task.options.unique,
      `${task.name} is unique, so it takes no schedule. The ticks of one schedule never overlap anyway`,
    );
    const { subject, roles, tenant } = callerToCarry();
    const id = this.idOf(key);
    const rule = toRule(schedule);
    const data: Envelope = {
      ...(await task.encodePayload(schedule.payload)),
      access: task.access,
      caller: JSON.stringify({ subject, roles, tenant }),
    };
    this.keys.limitOf(task, { id, data }); // so that a faulty concurrency key is refused now, and not at the first tick
    const stored = await answered(
      this.schedules.upsert({
        id,
        declared: false,
        tenant: tenantAsJson(),
        key,
        name: task.name,
        queue: task.queue,
        rule,
        priority: toPriority(schedule.priority),
        data: JSON.stringify(data),
        nextAt: firstTick(rule, id),
      }),
    );
    onceCommitted(this.scheduler.wake);
    return this.toInfo(stored);
  }

  /** Tells whether there was such a schedule. A tick that has become a task still runs. */
  async remove(key: string): Promise<boolean> {
    assertNotAbandoned();
    await ForeignTransaction.refuse('A change of schedule');
    return answered(this.schedules.remove(this.idOf(key)));
  }

  async get(key: string): Promise<ScheduleInfo | undefined> {
    const stored = await answered(this.schedules.find(this.idOf(key)));
    return stored && this.toInfo(stored);
  }

  /** The present tenant's schedules, by key: all of them, or a page. */
  async list({ skip, take }: { skip?: number; take?: number } = {}): Promise<
    ScheduleInfo[]
  > {
    const stored = await answered(
      this.schedules.ofTenant(tenantAsJson(), skip, take),
    );
    return Promise.all(stored.map((each) => this.toInfo(each)));
  }

  private idOf(key: string): string {
    return this.schedules.idOfRunTime(callerToCarry().tenant, key);
  }

  private async toInfo(schedule: Schedule): Promise<ScheduleInfo> {
    const { id, key, name, rule, priority, nextAt, lastAt, lastTask } =
      schedule;
    const data: Envelope = JSON.parse(schedule.data);
    return {
      key,
      name,
      ...rule,
      priority,
      payload: await this.payloadOf(name, data),
      caller: callerOf({ id, data }),
      nextRunAt: new Date(nextAt),
      lastRunAt: lastAt === null ? null : new Date(lastAt),
      lastTaskId: lastTask,
    };
  }

  /**
   * A payload that is stored with its transforms applied is given as a run gets it. `upsert` recognises
   * such a value, and does not transform it again. One that no longer validates is given as plain data.
   */
  private async payloadOf(name: string, data: Envelope): Promise<unknown> {
    const task = this.registry.named(name);
    try {
      if (task && data.settled) return await task.payloads.decode(data);
    } catch (error) {
      if (!(error instanceof InvalidTaskError)) throw error;
    }
    return decode(data.payload);
  }
}

function tenantAsJson(): string {
  return JSON.stringify(callerToCarry().tenant ?? null);
}
