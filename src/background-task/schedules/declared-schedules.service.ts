import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { messageOf } from '../../common/index.js';
import { Database } from '../../database/index.js';
import { toPriority } from '../enqueue/option-checks.js';
import {
  KEYED_VERSION,
  type Envelope,
  type JobQueue,
  type TaskJob,
} from '../storage/envelope.js';
import { answered } from '../storage/outage.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { TaskReader } from '../storage/task-reader.service.js';
import type { TaskDefinition } from '../task-definition.js';
import { isFinal } from '../task-life.js';
import { TaskRegistry } from '../task-registry.service.js';
import type { TaskSchedule } from '../task.decorator.js';
import { toRule } from './ticks.js';

interface Planned {
  task: TaskDefinition;
  repeat: { pattern?: string; tz?: string; every?: number };
  data: Envelope;
  priority: number;
}

/** The field of a queue that has the id of a schedule's latest task. */
export function lastTickOf(name: string): string {
  return `lastTick:${name}`;
}

/** Keeps BullMQ's job schedulers equal to the schedules in the code. */
@Injectable()
export class DeclaredSchedules implements OnApplicationBootstrap {
  private readonly declared = new Map<TaskDefinition, TaskSchedule>();

  constructor(
    registry: TaskRegistry,
    private readonly queues: TaskQueues,
    private readonly reader: TaskReader,
    private readonly database: Database,
  ) {
    for (const task of registry.all) {
      if (task.options.schedule) this.plan(task, task.options.schedule);
    }
  }

  plan(task: TaskDefinition, schedule: TaskSchedule): void {
    this.declared.set(task, schedule);
  }

  /** So that a faulty schedule fails start-up also where no tasks run. */
  async onApplicationBootstrap(): Promise<void> {
    await this.plans();
  }

  /** Adds, changes and removes schedulers. The worker that started last has the say. */
  async synchronize(): Promise<void> {
    const plans = await this.plans();
    await this.database.exclusively('task schedules', async () => {
      for (const queue of this.queues.all)
        await this.synchronizeQueue(queue, plans);
    });
  }

  /** Ticks never overlap: a new one is skipped until the last has ended, and a retry of an old one waits. */
  async turnOf(tick: TaskJob): Promise<'go' | 'wait' | 'skip'> {
    const { id = '', queueName, repeatJobKey } = tick;
    const queue = this.queues.get(queueName);
    const field = lastTickOf(String(repeatJobKey));
    const [active, last] = await answered(
      Promise.all([
        queue.getRanges(['active'], 0, -1),
        queue.getBackend().getQueueMetaField(field),
      ]),
    );
    const others = active.filter(
      (other) => other.startsWith(`repeat:${repeatJobKey}:`) && other !== id,
    );
    if (tick.attemptsMade === 0 && !tick.data.round && last !== id) {
      const before = last && (await this.reader.find(last, queueName));
      if (
        others.some((other) => other < id) ||
        (before && !isFinal(before.state))
      )
        return 'skip';
      await answered(queue.getBackend().setQueueMeta({ [field]: id }));
    }
    return others.length > 0 ? 'wait' : 'go';
  }

  private async plans(): Promise<Planned[]> {
    const plans: Planned[] = [];
    for (const [task, schedule] of this.declared) {
      try {
        const rule = toRule(schedule);
        const data = await task.encodePayload(schedule.payload);
        if (task.options.concurrency) data.v = Math.max(data.v, KEYED_VERSION);
        plans.push({
          task,
          repeat:
            'cron' in rule
              ? { pattern: rule.cron, tz: rule.timeZone }
              : { every: rule.everyMs },
          data,
          priority: toPriority(schedule.priority),
        });
      } catch (error) {
        const fault = messageOf(error).replace(/\.$/, '');
        task.require(false, `its schedule cannot be used. ${fault}`);
      }
    }
    return plans;
  }

  private async synchronizeQueue(
    queue: JobQueue,
    plans: Planned[],
  ): Promise<void> {
    const stored = new Map(
      (await queue.getJobSchedulers()).map((entry) => [entry.key, entry]),
    );
    for (const { task, repeat, data, priority } of plans) {
      if (task.queue !== queue.name) continue;
      const { name } = task;
      const old = stored.get(name);
      stored.delete(name);
      // Writing an unchanged one again would drop or repeat a tick at each restart.
      const unchanged =
        old &&
        (['pattern', 'tz', 'every'] as const).every(
          (field) => old[field] === repeat[field],
        ) &&
        (['v', 'payload', 'settled'] as const).every(
          (field) => old.template?.data?.[field] === data[field],
        ) &&
        old.template?.opts?.priority === priority;
      if (unchanged && (await queue.getJob(`repeat:${name}:${old.next}`)))
        continue;
      if (old) await queue.removeJobScheduler(name);
      await queue.upsertJobScheduler(name, repeat, {
        name,
        data,
        opts: { priority },
      });
    }
    for (const obsolete of stored.keys())
      await queue.removeJobScheduler(obsolete);
  }
}
