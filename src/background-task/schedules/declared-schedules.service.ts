import {
  Injectable,
  Logger,
  type OnApplicationBootstrap,
} from '@nestjs/common';
import { messageOf } from '../../common/index.js';
import { toPriority } from '../enqueue/option-checks.js';
import {
  Schedules,
  type NewSchedule,
} from '../storage/schedules.repository.js';
import type { TaskDefinition } from '../task-definition.js';
import { TaskRegistry } from '../task-registry.service.js';
import type { TaskSchedule } from '../task.decorator.js';
import { BullSchedulers } from './bull-schedulers.service.js';
import { firstTick, toRule } from './ticks.js';

/**
 * A removed schedule keeps its row for this long. If its workers were only down, the schedule then
 * comes back with the tick that it has missed.
 */
const KEEP_REMOVED_MS = 3_600_000;

/** Keeps the rows of `task_schedules` equal to the schedules that the fleet's code declares. */
@Injectable()
export class DeclaredSchedules implements OnApplicationBootstrap {
  private readonly logger = new Logger('BackgroundTask');
  private readonly declared = new Map<TaskDefinition, TaskSchedule>();
  /** The schedules that this process has stored, and so may fire. */
  private storedNames: string[] = [];

  constructor(
    registry: TaskRegistry,
    private readonly schedules: Schedules,
    private readonly bullSchedulers: BullSchedulers,
  ) {
    for (const task of registry.all) {
      if (task.options.schedule) this.declare(task, task.options.schedule);
    }
  }

  /** The names of the tasks for which this process declares a schedule. */
  get names(): string[] {
    return [...this.declared.keys()].map(({ name }) => name);
  }

  /**
   * Like `names`, but empty until this process has stored its schedules. Until then a row may still have the
   * times of an earlier deploy, and must not be fired.
   */
  get namesToFire(): string[] {
    return this.storedNames;
  }

  declare(task: TaskDefinition, schedule: TaskSchedule): void {
    task.require(
      !task.options.unique,
      'a unique task takes no schedule. The ticks of a schedule never overlap anyway',
    );
    this.declared.set(task, schedule);
  }

  /** A faulty schedule fails start-up in every process, also in one that runs no tasks. */
  async onApplicationBootstrap(): Promise<void> {
    await this.toRows();
  }

  /** Where two releases declare different rules for one task, the worker that started last decides. */
  async store(): Promise<void> {
    await this.bullSchedulers.moveAllToTable();
    for (const row of await this.toRows()) await this.schedules.upsert(row);
    this.storedNames = this.names;
  }

  /** Removes the schedules that no live worker declares. A worker that merely lacks a module leaves that module's schedules alone. */
  async removeUndeclared(): Promise<void> {
    const stored = await this.schedules.removeUndeclared(
      Date.now() - KEEP_REMOVED_MS,
    );
    for (const { name } of stored.filter(({ justRemoved }) => justRemoved))
      this.logger.warn(
        `Removed the schedule of ${name}, since no live worker declares it`,
      );
    // A row is missing if this worker was out of touch for long enough to count as gone.
    if (this.names.some((own) => !stored.some(({ name }) => name === own)))
      for (const row of await this.toRows())
        await this.schedules.addIfMissing(row);
  }

  private async toRows(): Promise<NewSchedule[]> {
    const rows: NewSchedule[] = [];
    for (const [task, schedule] of this.declared) {
      try {
        const { name, queue } = task;
        const rule = toRule(schedule);
        rows.push({
          ...this.schedules.identityOfDeclared(name),
          queue,
          rule,
          priority: toPriority(schedule.priority),
          data: JSON.stringify(await task.encodePayload(schedule.payload)),
          nextAt: firstTick(rule, name),
        });
      } catch (error) {
        const fault = messageOf(error).replace(/\.$/, '');
        task.require(false, `its schedule cannot be used. ${fault}`);
      }
    }
    return rows;
  }
}
