import { Injectable, type Type } from '@nestjs/common';
import { CronExpressionParser } from 'cron-parser';
import { messageOf } from '../../common/index.js';
import { Database } from '../../database/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import {
  DEFAULT_PRIORITY,
  ENVELOPE_VERSION,
  type Envelope,
  type JobQueue,
} from '../storage/envelope.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskRegistry } from '../task-registry.service.js';
import type { TaskSchedule } from '../task.decorator.js';
import type { PayloadOf, TaskHandler } from '../task.types.js';

interface Planned {
  repeat: { pattern?: string; tz?: string; every?: number };
  data: Envelope;
}

/** Why a cron expression or its time zone cannot be used, or `undefined` if they can. */
export function cronFault(cron: string, timeZone = 'UTC'): string | undefined {
  if (![5, 6].includes(cron.trim().split(/\s+/).length))
    return 'it needs five or six fields';
  try {
    new Intl.DateTimeFormat('en', { timeZone }).format();
    CronExpressionParser.parse(cron, { tz: timeZone }).next();
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

/** Keeps BullMQ's job schedulers equal to the schedules in the code. */
@Injectable()
export class TaskSchedules {
  private readonly planned = new Map<TaskDefinition, Planned>();

  constructor(
    private readonly registry: TaskRegistry,
    private readonly queues: TaskQueues,
    private readonly database: Database,
    private readonly lifetime: ApplicationLifetime,
  ) {
    for (const task of registry.all) {
      if (task.options.schedule) this.plan(task, task.options.schedule);
    }
  }

  /** For a schedule that comes from a setting. Call it in a constructor or in `onModuleInit`. */
  set<T extends TaskHandler>(
    type: Type<T>,
    schedule: TaskSchedule<PayloadOf<T>>,
  ): void {
    const task = this.registry.of(type);
    task.require(
      !this.lifetime.started,
      'its schedule can be set only during start-up',
    );
    this.plan(task, schedule);
  }

  /** Adds, changes and removes schedulers. The worker that started last has the say. @internal */
  async synchronize(): Promise<void> {
    await this.database.exclusively('task schedules', async () => {
      for (const queue of this.queues.all) await this.synchronizeQueue(queue);
    });
  }

  private plan(task: TaskDefinition, schedule: TaskSchedule): void {
    let repeat: Planned['repeat'];
    if ('cron' in schedule) {
      const fault = cronFault(schedule.cron, schedule.timeZone);
      task.require(
        !fault,
        `the schedule "${schedule.cron}" is not valid: ${fault}`,
      );
      repeat = { pattern: schedule.cron, tz: schedule.timeZone ?? 'UTC' };
    } else {
      const every = schedule.everyMs;
      task.require(
        Number.isInteger(every) && every >= 100,
        'everyMs must be a whole number from 100',
      );
      repeat = { every };
    }
    const data = {
      v: ENVELOPE_VERSION,
      payload: task.encodePayload(schedule.payload),
    };
    this.planned.set(task, { repeat, data });
  }

  private async synchronizeQueue(queue: JobQueue): Promise<void> {
    const stored = new Map(
      (await queue.getJobSchedulers()).map((entry) => [entry.key, entry]),
    );
    for (const [{ name, queue: queueName }, { repeat, data }] of this.planned) {
      if (queueName !== queue.name) continue;
      const old = stored.get(name);
      stored.delete(name);
      // Writing an unchanged one again would drop or repeat a tick at each restart.
      const unchanged =
        old &&
        (['pattern', 'tz', 'every'] as const).every(
          (field) => old[field] === repeat[field],
        ) &&
        old.template?.data?.payload === data.payload;
      if (unchanged && (await queue.getJob(`repeat:${name}:${old.next}`)))
        continue;
      if (old) await queue.removeJobScheduler(name);
      await queue.upsertJobScheduler(name, repeat, {
        name,
        data,
        opts: { priority: DEFAULT_PRIORITY },
      });
    }
    for (const obsolete of stored.keys())
      await queue.removeJobScheduler(obsolete);
  }
}
