import { Injectable } from '@nestjs/common';
import { setTimeout as delay } from 'node:timers/promises';
import { TaskSettings } from './background-task.options.js';
import { WakeUps } from './control/wake-ups.service.js';
import type { AttemptReport } from './running/job-processor.service.js';
import { toTaskInfo, type StoredTask } from './storage/stored-task.js';
import { TaskQueues } from './storage/task-queues.service.js';
import { TaskReader } from './storage/task-reader.service.js';
import { isFinal } from './task-life.js';
import { TaskMonitor } from './task-monitor.service.js';
import type { TaskInfo } from './task.types.js';

const SKIP_EVERY_MS = 20;

/** A task that snoozes until the same time this often in a row is waiting for the clock. */
const MAX_EQUAL_SNOOZES = 25;

/** A task whose last attempt ended less than this long ago is looping, and is not stuck in a wait. */
const RECENT_MS = 1000;

export interface FastForwardOptions {
  /** The real time after which `fastForward` gives up. 15 seconds by default. */
  timeoutMs?: number;
  /** How often `fastForward` may wake the task. No limit by default. */
  maxSkips?: number;
}

/** The attempts of one task that this process has seen end. */
interface Seen {
  last?: AttemptReport;
  lastAt?: number;
  equalSnoozes: number;
}

/** For tests: wakes a task again and again until it has ended, or says what holds it up. */
@Injectable()
export class FastForward {
  constructor(
    private readonly wakeUps: WakeUps,
    private readonly reader: TaskReader,
    private readonly queues: TaskQueues,
    private readonly monitor: TaskMonitor,
    private readonly settings: TaskSettings,
  ) {}

  async toEnd(
    id: string,
    { timeoutMs = 15_000, maxSkips = Infinity }: FastForwardOptions,
  ): Promise<TaskInfo> {
    const seen: Seen = { equalSnoozes: 0 };
    const watching = this.monitor.attempts.subscribe((report) => {
      if (report.taskId === id) note(seen, report);
    });
    const giveUpAt = performance.now() + timeoutMs;
    try {
      for (let skips = 0; ; skips++) {
        const task = await this.reader.require(id);
        if (isFinal(task.state)) return toTaskInfo(task);
        if (
          seen.equalSnoozes >= MAX_EQUAL_SNOOZES ||
          skips >= maxSkips ||
          performance.now() >= giveUpAt
        ) {
          throw new Error(
            `${task.name} has not ended after ${skips} skips. ${await this.obstacleOf(task, seen)}`,
          );
        }
        await this.wake(task);
        await delay(SKIP_EVERY_MS);
      }
    } finally {
      watching.unsubscribe();
    }
  }

  /** A task cannot start before its `after` task has ended, so that one is woken too. */
  private async wake(task: StoredTask): Promise<void> {
    await this.wakeUps.skip(task);
    const predecessor = await this.predecessorOf(task);
    if (predecessor) await this.wake(predecessor);
  }

  private async predecessorOf({
    hold,
  }: StoredTask): Promise<StoredTask | undefined> {
    if (hold?.stage !== 'awaiting' || !hold.after) return undefined;
    const predecessor = await this.reader.find(hold.after.id);
    return predecessor && !isFinal(predecessor.state) ? predecessor : undefined;
  }

  private async obstacleOf(task: StoredTask, seen?: Seen): Promise<string> {
    const { last, lastAt = 0, equalSnoozes = 0 } = seen ?? {};
    if (equalSnoozes >= MAX_EQUAL_SNOOZES)
      return `It snoozes until ${last?.snoozedUntil?.toISOString()} each time that it is woken, and fastForward moves no clock. To test what it does at that time, give tasks.run a checkpoint that lies in the past.`;
    if (!this.settings.runTasks)
      return 'This application runs no tasks, since ROLE is "api" or runTasks is false.';
    if (await this.queues.get(task.queue).isPaused())
      return `Its queue "${task.queue}" is paused.`;
    const predecessor = await this.predecessorOf(task);
    if (predecessor)
      return `It waits for ${predecessor.name}, its "after" task, which has not ended either. ${await this.obstacleOf(predecessor)}`;
    if (task.hold?.counts)
      return 'Some members of the batch have not ended. Call fastForward on one of them to learn why.';
    if (task.hold?.stage === 'blocked')
      return 'Other tasks fill the concurrency limit of its key. Fast-forward those first.';
    if (last?.outcome === 'postponed')
      return 'Its client cannot send the call yet, as when a circuit breaker is open. fastForward skips no wait of a client.';
    if (last && performance.now() - lastAt < RECENT_MS)
      return `It keeps running again. Its last attempt was ${last.outcome}.`;
    return task.state === 'running'
      ? "An attempt is still running. fastForward skips no wait inside an attempt, such as a timer, a client's retry or waitFor."
      : `No worker has taken it. The concurrency or the rateLimit of its queue "${task.queue}" may be used up.`;
  }
}

function note(seen: Seen, report: AttemptReport): void {
  const until = report.snoozedUntil?.getTime();
  const isEqual = until && until === seen.last?.snoozedUntil?.getTime();
  seen.equalSnoozes = isEqual ? seen.equalSnoozes + 1 : 0;
  seen.last = report;
  seen.lastAt = performance.now();
}
