import { Injectable, Logger } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { TaskKeys } from '../enqueue/task-keys.service.js';
import { Loop } from '../loop.js';
import { idsOf } from '../storage/bulk.js';
import type { Envelope, Tick } from '../storage/envelope.js';
import { toHold, type Hold } from '../storage/hold.js';
import { Holds } from '../storage/holds.repository.js';
import { TaskDatabase } from '../storage/task-database.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskRegistry } from '../task-registry.service.js';
import type { ScheduleRule } from '../task.decorator.js';
import { HoldWriter } from '../waiting/hold-writer.service.js';
import { tickAfter } from './ticks.js';

const POLL_MS = 1000;
/** The rest after a pass whose due schedules were all locked by open transactions. */
const LOCKED_MS = 50;
/** Small, since working out a cron's next tick holds the thread for up to a millisecond. */
const PAGE_SIZE = 100;

/** A row of `task_schedules`. */
export interface ScheduleRow {
  id: string;
  key: string;
  name: string;
  rule: ScheduleRule;
  priority: number;
  /** The `Envelope` of its ticks, as JSON. */
  data: string;
  nextAt: number;
  lastAt: number | null;
  lastTask: string | null;
}

export const COLUMNS = `id, key, name, rule, priority, data, "nextAt"::float8, "lastAt"::float8, "lastTask"`;

/**
 * Turns the due ticks of run-time schedules into tasks. A tick's task and its schedule's next time
 * commit together, so each fires once. Only a worker that knows the task fires it.
 */
@Injectable()
export class Scheduler {
  readonly wake: () => void = () => {};
  private readonly logger = new Logger('BackgroundTask');

  constructor(
    private readonly database: TaskDatabase,
    private readonly holds: Holds,
    private readonly writer: HoldWriter,
    private readonly keys: TaskKeys,
    private readonly registry: TaskRegistry,
    private readonly settings: TaskSettings,
    lifetime: ApplicationLifetime,
  ) {
    if (!settings.runTasks) return;
    this.wake = new Loop('fire schedules', () => this.pass(), lifetime).wake;
  }

  /** An extra tick, which leaves the next one as it is. It waits for one that has not ended. */
  async fireNow(id: string): Promise<Hold | undefined> {
    return this.database.exclusively('task ticks', async () => {
      const [schedule] = await this.database.query<ScheduleRow>(
        `select ${COLUMNS} from task_schedules where prefix = $1 and id = $2`,
        [this.settings.prefix, id],
      );
      const task = schedule && this.registry.named(schedule.name);
      if (!task) return undefined;
      const at = Date.now();
      const hold = this.holdOf(schedule, task, {
        at,
        rule: schedule.rule,
        seed: id,
      });
      await this.writer.add([hold]);
      await this.database.query(
        `update task_schedules set "lastAt" = $2, "lastTask" = $3 where id = $1`,
        [id, at, hold.id],
      );
      return hold;
    });
  }

  private async pass(): Promise<number> {
    const known = [this.settings.prefix, this.registry.names];
    const [{ next }] = await this.database.query<{ next: number | null }>(
      `select min("nextAt")::float8 as next from task_schedules where prefix = $1 and name = any($2)`,
      known,
    );
    const restMs = (next ?? Infinity) - Date.now();
    if (restMs > 0) return Math.min(restMs, POLL_MS);

    return this.database.exclusively('task ticks', async () => {
      const due = await this.database.query<ScheduleRow>(
        `select ${COLUMNS} from task_schedules as due where prefix = $1 and name = any($2) and "nextAt" <= $3
          order by due."nextAt" limit ${PAGE_SIZE} for update skip locked`,
        [...known, Date.now()],
      );
      if (due.length === 0) return LOCKED_MS;
      await this.fire(due);
      return 0;
    });
  }

  /** Ticks that were missed become one. */
  private async fire(schedules: ScheduleRow[]): Promise<void> {
    const unfinished = await this.holds.query<{ id: string }>(
      `select series as id from task_holds where realm = $1 and series = any($2) and "endedAt" is null`,
      idsOf(schedules),
    );
    const busy = new Set(idsOf(unfinished));
    const holds: Hold[] = [];
    const changes = schedules.map((schedule) => {
      const { id, key, name, rule, nextAt: at } = schedule;
      const tick: Tick = { at, rule, seed: id };
      const nextAt = tickAfter(tick, Date.now());
      const task = this.registry.named(name);
      if (!task || busy.has(id)) {
        const message = `Skipped a tick of ${name}: the last one has not ended`;
        this.logger.warn(message, { schedule: key });
        return { id, nextAt };
      }
      const hold = this.holdOf(schedule, task, tick);
      holds.push(hold);
      return { id, nextAt, lastAt: at, lastTask: hold.id };
    });
    await this.writer.add(holds);
    await this.database.query(
      `update task_schedules as old
          set "nextAt" = new."nextAt", "lastAt" = coalesce(new."lastAt", old."lastAt"),
              "lastTask" = coalesce(new."lastTask", old."lastTask")
         from json_populate_recordset(null::task_schedules, $1) as new where old.id = new.id`,
      [JSON.stringify(changes)],
    );
  }

  private holdOf(
    schedule: ScheduleRow,
    task: TaskDefinition,
    tick: Tick,
  ): Hold {
    const id = randomUUID();
    const data: Envelope = { ...JSON.parse(schedule.data), tick };
    const { priority } = schedule;
    const opts = { jobId: id, timestamp: tick.at, delay: 0, priority };
    return toHold(
      { queue: task.queue, name: task.name, data, opts },
      { ...this.keys.limitIfAny(task, { id, data }), series: schedule.id },
    );
  }
}
