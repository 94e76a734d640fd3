import { Injectable, Logger } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { callerToCarry } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import type { Envelope, Tick } from '../storage/envelope.js';
import { HoldMoves } from '../storage/holds/hold-moves.repository.js';
import { toHold, type Hold } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { idsOf } from '../storage/pages.js';
import { LOCKED_ROWS_REST_MS, Poller } from '../storage/poller.service.js';
import {
  Schedules,
  type FiredNames,
  type Schedule,
  type ScheduleProgress,
} from '../storage/schedules.repository.js';
import { TaskRegistry } from '../task-registry.service.js';
import { TaskConflictError } from '../task.errors.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { BullSchedulers } from './bull-schedulers.service.js';
import { DeclaredSchedules } from './declared-schedules.service.js';
import { tickAfter } from './ticks.js';

/**
 * The loop that turns the due ticks of all schedules into tasks. A tick's hold and its schedule's next
 * time commit together, so each tick fires once. A worker fires the run-time schedules of the tasks that
 * it knows, and the declared schedules that it declares itself.
 */
@Injectable()
export class Scheduler {
  readonly wake: () => void = () => {};
  private readonly logger = new Logger('BackgroundTask');

  constructor(
    private readonly schedules: Schedules,
    private readonly declared: DeclaredSchedules,
    private readonly bullSchedulers: BullSchedulers,
    private readonly holds: Holds,
    private readonly moves: HoldMoves,
    private readonly dispatcher: Dispatcher,
    private readonly keys: TaskKeys,
    private readonly registry: TaskRegistry,
    private readonly poller: Poller,
    settings: TaskSettings,
  ) {
    if (!settings.runTasks) return;
    this.wake = poller.loop(
      'fire schedules',
      () => schedules.nextTick(this.names),
      () => this.pass(),
    ).wake;
  }

  /**
   * An extra tick, which leaves the next one as it is. If the last tick has not ended, the extra one waits
   * for it, or is refused for a declared schedule. Resolves with nothing if there is no such schedule.
   */
  async fireNow(id: string): Promise<Hold | undefined> {
    const { correlationId } = callerToCarry();
    const hold = await this.schedules.exclusively(async () => {
      const schedule = await this.schedules.find(id);
      if (!schedule || !(schedule.queue ?? this.registry.named(schedule.name)))
        return undefined;
      if (schedule.declared) {
        if ((await this.moves.stagesInSeries([id])).length > 0)
          throw new TaskConflictError(
            'The last run of this schedule has not ended.',
          );
        const caller = JSON.stringify({ roles: [], correlationId });
        schedule.data = JSON.stringify({
          ...JSON.parse(schedule.data),
          caller,
        });
      }
      const hold = this.holdOf(schedule, Date.now());
      await this.holds.insert([hold]);
      const { nextAt } = schedule;
      await this.schedules.saveProgress([
        { id, nextAt, lastAt: hold.runAt, lastTask: hold.id },
      ]);
      return hold;
    });
    this.dispatcher.wake();
    return hold;
  }

  private get names(): FiredNames {
    return {
      runTime: this.registry.names,
      declared: this.declared.namesToFire,
    };
  }

  private async pass(): Promise<number> {
    const restMs = await this.poller.msUntil(
      this.schedules.nextTick(this.names),
    );
    if (restMs > 0) return restMs;
    const holds = await this.schedules.exclusively(async () => {
      const due = await this.schedules.lockDue(this.names);
      return due.length > 0 ? this.fire(due) : undefined;
    });
    if (!holds) return LOCKED_ROWS_REST_MS;
    this.dispatcher.take(holds);
    return 0;
  }

  /** Resolves with the holds of the ticks. All the ticks that a schedule has missed become one. */
  private async fire(due: Schedule[]): Promise<Hold[]> {
    const [unfinished, ...checks] = await Promise.all([
      this.moves.stagesInSeries(idsOf(due)),
      ...due.map(async (each) =>
        each.declared ? this.bullSchedulers.check(each) : 'free',
      ),
    ]);
    const busy = new Set(unfinished.map(({ series }) => series));
    const holds: Hold[] = [];
    const changes = due.map((schedule, index): ScheduleProgress => {
      const check = checks[index];
      if (typeof check === 'object') return check;
      const { id, key, name, nextAt: at } = schedule;
      const nextAt = tickAfter(tickOf(schedule, at), Date.now());
      if (check === 'busy' || busy.has(id)) {
        const message = `Skipped a tick of ${name}: the last one has not ended`;
        this.logger.warn(message, { schedule: key });
        return { id, nextAt };
      }
      const hold = this.holdOf(schedule, at);
      // The schedule's previous task has ended. So unless this tick has a concurrency key, it has nothing to
      // wait for, and is stored as released.
      holds.push(
        hold.key
          ? hold
          : { ...hold, stage: 'released', round: 1, checkAt: undefined },
      );
      return { id, nextAt, lastAt: at, lastTask: hold.id };
    });
    await this.holds.insert(holds);
    await this.schedules.saveProgress(changes);
    return holds;
  }

  private holdOf(schedule: Schedule, at: number): Hold {
    const task = this.registry.named(schedule.name);
    const id = randomUUID();
    const data: Envelope = {
      ...JSON.parse(schedule.data),
      tick: tickOf(schedule, at),
    };
    const opts = {
      jobId: id,
      timestamp: at,
      delay: 0,
      priority: schedule.priority,
    };
    data.tags = this.keys.tagsIfAny(task, { id, data });
    const { queue, name } = task ?? schedule;
    return toHold(
      { queue: String(queue), name, data, opts },
      { ...this.keys.limitIfAny(task, { id, data }), series: schedule.id },
    );
  }
}

function tickOf({ id, declared, name, rule }: Schedule, at: number): Tick {
  return { at, rule, seed: declared ? name : id };
}
