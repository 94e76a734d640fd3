import { Injectable } from '@nestjs/common';
import { detached } from '../../scope/index.js';
import { DEFAULT_PRIORITY, type TaskJob } from '../storage/envelope.js';
import { Jobs } from '../storage/jobs.js';
import { answered, inTime } from '../storage/outage.js';
import {
  Schedules,
  type Schedule,
  type ScheduleProgress,
} from '../storage/schedules.repository.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { isFinal, PLACES } from '../task-life.js';
import { tickAfter } from './ticks.js';

/**
 * Earlier releases kept each declared schedule as a BullMQ job scheduler, whose ticks are jobs with ids
 * such as `repeat:<name>:<time>`. This class moves those schedulers into `task_schedules`, so that no tick
 * is lost or runs twice. It keeps watching, because a worker of the previous release that restarts during
 * a rolling deploy creates them again.
 */
@Injectable()
export class BullSchedulers {
  constructor(
    private readonly schedules: Schedules,
    private readonly queues: TaskQueues,
    private readonly jobs: Jobs,
  ) {}

  async moveAllToTable(): Promise<void> {
    for (const queue of this.queues.names) await this.moveToTable(queue);
  }

  /**
   * For a tick of a BullMQ scheduler that a worker has claimed. Tells whether the tick must wait, because
   * an earlier tick of its schedule is still running.
   */
  async mustWait({
    id = '',
    queueName,
    repeatJobKey,
  }: TaskJob): Promise<boolean> {
    await this.moveToTable(queueName);
    const active = await answered(
      this.queues.get(queueName).getRanges(['active'], 0, -1),
    );
    return active.some(
      (other) => other.startsWith(`repeat:${repeatJobKey}:`) && other < id,
    );
  }

  /**
   * Asked before a declared schedule fires. `free` means that BullMQ has no part in the tick, and `busy`
   * that the tick before it has not ended. Otherwise the tick must not fire, and the answer says how the
   * schedule goes on. Call it under `Schedules.exclusively`.
   */
  async check(schedule: Schedule): Promise<'free' | 'busy' | ScheduleProgress> {
    const { id, name, rule, nextAt, lastTask } = schedule;
    const queue = this.queues.get(String(schedule.queue));
    const tickId = `repeat:${name}:${nextAt}`;
    const [scheduler, jobs] = await detached(() =>
      Promise.all([
        inTime(queue.getJobScheduler(name)),
        this.jobs.locate(queue.name, lastTask ? [tickId, lastTask] : [tickId]),
      ]),
    );
    if (scheduler) {
      // Removing the scheduler also removes the job of its next tick, unless that job is already due. The
      // next call of `check` sees whether the job is still there.
      await inTime(queue.removeJobScheduler(name));
      // BullMQ has run every tick before `scheduler.next`. An old worker that restarted may have begun the
      // interval anew, so the schedule goes on from the later of the two times.
      return {
        id,
        nextAt:
          'everyMs' in rule ? Math.max(nextAt, scheduler.next ?? 0) : nextAt,
      };
    }
    if (jobs.some((job) => job.id === tickId)) {
      const next = tickAfter({ at: nextAt, rule, seed: name }, nextAt);
      return { id, nextAt: next, lastAt: nextAt, lastTask: tickId };
    }
    return jobs.some(({ place }) => !isFinal(PLACES[place])) ? 'busy' : 'free';
  }

  /** Each scheduler's row commits before the scheduler is removed, so a crash between the two loses nothing. */
  private async moveToTable(queueName: string): Promise<void> {
    const queue = this.queues.get(queueName);
    for (const scheduler of await answered(queue.getJobSchedulers())) {
      const { key: name, pattern: cron, tz, every, next, template } = scheduler;
      await this.schedules.addIfMissing({
        ...this.schedules.identityOfDeclared(name),
        queue: queueName,
        rule: cron
          ? { cron, timeZone: tz ?? 'UTC' }
          : { everyMs: Number(every) },
        priority: template?.opts?.priority ?? DEFAULT_PRIORITY,
        data: JSON.stringify(template?.data ?? {}),
        nextAt: next ?? Date.now(),
        lastTask: await answered(
          queue.getBackend().getQueueMetaField(`lastTick:${name}`),
        ),
      });
      await this.schedules.exclusively(async () => {
        const row = await this.schedules.find(
          this.schedules.identityOfDeclared(name).id,
        );
        const progress =
          row && (await this.check({ ...row, queue: queueName }));
        if (typeof progress === 'object')
          await this.schedules.saveProgress([progress]);
        else await inTime(queue.removeJobScheduler(name));
      });
    }
  }
}
