import { Injectable, type Type } from '@nestjs/common';
import { TaskSettings } from './background-task.options.js';
import { Declarations } from './declarations.service.js';
import type { DeployedRules } from './storage/holds/hold-releases.repository.js';
import { TaskQueues } from './storage/task-queues.service.js';
import { TaskDefinition } from './task-definition.js';
import { taskOptionsOf, type TaskOptions } from './task.decorator.js';
import { PermanentTaskError } from './task.errors.js';
import type { TaskHandler } from './task.types.js';

/** Finds the `@Task` classes of every module. A faulty one fails start-up. */
@Injectable()
export class TaskRegistry {
  readonly rules: DeployedRules;
  private readonly byType = new Map<unknown, TaskDefinition>();
  private readonly byName = new Map<string, TaskDefinition>();

  constructor(
    declarations: Declarations,
    settings: TaskSettings,
    queues: TaskQueues,
  ) {
    const found = declarations.find<TaskHandler>(
      '@Task',
      (type) => taskOptionsOf(type) !== undefined,
    );
    for (const [type, token] of found) {
      const options = taskOptionsOf(type) as TaskOptions<object>;
      const task = new TaskDefinition(type, token, options, settings);
      task.require(
        queues.names.includes(task.queue),
        `its queue does not exist. Import BackgroundTaskModule.registerQueue({ name: '${task.queue}' })`,
      );
      const { group, max } = options.concurrency ?? {};
      const peer = this.all.find(
        (other) => group && other.options.concurrency?.group === group,
      );
      task.require(
        !peer || peer.options.concurrency?.max === max,
        `${peer?.type.name} has another concurrency.max for the group "${group}". Give them the same`,
      );
      this.byType.set(type, task);
      for (const name of [task.name, ...(options.formerNames ?? [])]) {
        const twin = this.byName.get(name);
        task.require(
          !twin,
          `${twin?.type.name} is named "${name}" too. Rename one of them`,
        );
        this.byName.set(name, task);
      }
    }
    const tasks = [...this.byName].map(([name, { queue, options }]) => [
      name,
      { queue, max: options.concurrency?.max ?? null },
    ]);
    this.rules = {
      tasks: Object.fromEntries(tasks),
      queues: queues.names,
      since: Date.now(),
    };
  }

  get all(): TaskDefinition[] {
    return [...this.byType.values()];
  }

  /** Every name under which a task of this release may be stored. */
  get names(): string[] {
    return [...this.byName.keys()];
  }

  of(type: Type<TaskHandler>): TaskDefinition {
    const task = this.byType.get(type);
    if (task) return task;
    throw new PermanentTaskError(
      taskOptionsOf(type)
        ? `No module provides ${type.name}. Add it to the providers of a module that is imported at start-up.`
        : `${type?.name} is not a task. Decorate it with @Task.`,
    );
  }

  named(name: string): TaskDefinition | undefined {
    return this.byName.get(name);
  }

  subscribersOf(event: object): TaskDefinition[] {
    return this.all.filter(
      ({ options }) => options.on && event instanceof options.on,
    );
  }
}
