import type { Type } from '@nestjs/common';
import type { Caller } from '../scope/index.js';
import { BackgroundTaskQueue } from './background-task-queue.service.js';
import { TaskSettings } from './background-task.options.js';
import { newJob } from './enqueue/task-drafts.service.js';
import { ClassCodec } from './payloads/class-codec.js';
import { fromNewJob, toTaskInfo } from './storage/stored-task.js';
import { TaskDefinition } from './task-definition.js';
import { taskOptionsOf } from './task.decorator.js';
import { PermanentTaskError } from './task.errors.js';
import type {
  EnqueuedTask,
  EnqueueOptions,
  TaskHandler,
} from './task.types.js';

/** One task that the code under test enqueued. */
export interface RecordedTask<Payload = unknown> {
  id: string;
  /** As the task's `run` would get it. */
  payload: Payload;
  options: EnqueueOptions;
}

/** A `BackgroundTaskQueue` that records what it is given, and runs nothing. */
export interface MockTaskQueue extends BackgroundTaskQueue {
  /** The tasks of a class, oldest first. A repeat of an idempotency key adds none. */
  enqueued<T extends TaskHandler>(
    type: Type<T>,
  ): RecordedTask<Parameters<T['run']>[0]>[];
  /** The events given to `publish`, oldest first. */
  published(): object[];
}

type ManyOptions =
  EnqueueOptions | ((payload: unknown, index: number) => EnqueueOptions);

const CALLER: Caller = { roles: [], correlationId: 'test' };

/**
 * Stands in for `BackgroundTaskQueue` in a unit spec, with no server. It checks payloads and options
 * as the real queue does. Methods that need a stored or running task, such as `waitFor`, throw.
 */
export function mockTaskQueue(): MockTaskQueue {
  const recorder = new Recorder();
  const methods = [BackgroundTaskQueue, Recorder]
    .flatMap(({ prototype }) => Object.getOwnPropertyNames(prototype))
    .filter((name) => name !== 'constructor')
    .map((name) => [
      name,
      Reflect.get(recorder, name)?.bind(recorder) ?? refusalOf(name),
    ]);
  return Object.fromEntries(methods);
}

function refusalOf(method: string): () => never {
  return () => {
    throw new Error(
      `mockTaskQueue has no ${method}, since it stores and runs nothing. Replace the method with a spy, or use createTestApp.`,
    );
  };
}

class Recorder {
  private readonly settings = new TaskSettings();
  private readonly tasks = new Map<string, [Type, RecordedTask]>();
  private readonly events: object[] = [];

  enqueued(type: Type): RecordedTask[] {
    return [...this.tasks.values()]
      .filter(([itsType]) => itsType === type)
      .map(([, task]) => task);
  }

  published(): object[] {
    return [...this.events];
  }

  async enqueue(
    type: Type<TaskHandler>,
    payload?: unknown,
    options?: EnqueueOptions,
  ): Promise<EnqueuedTask> {
    const [task] = await this.enqueueMany(type, [payload], options);
    return task;
  }

  /** Checks every payload before it records any, since the real queue stores all of them or none. */
  async enqueueMany(
    type: Type<TaskHandler>,
    payloads: readonly unknown[],
    many: ManyOptions = {},
  ): Promise<EnqueuedTask[]> {
    const definition = this.definitionOf(type);
    const checked = await Promise.all(
      payloads.map(async (given, index) => {
        const options = typeof many === 'function' ? many(given, index) : many;
        const stored = await definition.encodePayload(given);
        const job = newJob(definition, stored, options, CALLER);
        const payload = await definition.payloads.decode(stored);
        return { info: toTaskInfo(fromNewJob(job)), payload, options };
      }),
    );
    return checked.map(({ info, payload, options }) => {
      const { id } = info;
      const repeated = this.tasks.has(id);
      if (!repeated) this.tasks.set(id, [type, { id, payload, options }]);
      return { ...info, repeated };
    });
  }

  /** Records the members. A shared `idempotencyKey` is the batch's own, so the members lack it. */
  async enqueueBatch(
    type: Type<TaskHandler>,
    payloads: readonly unknown[],
    many: ManyOptions = {},
  ): Promise<EnqueuedTask> {
    const each =
      typeof many === 'function'
        ? many
        : { ...many, idempotencyKey: undefined };
    const { length: total } = await this.enqueueMany(type, payloads, each);
    const { name, queue, access } = this.definitionOf(type);
    const job = newJob(
      { name: `batch:${name}`, queue, access },
      { v: 1, payload: 'null' },
      {},
      CALLER,
    );
    const progress = { total, succeeded: 0, failed: 0, cancelled: 0 };
    return { ...toTaskInfo(fromNewJob(job)), progress, repeated: false };
  }

  /** Resolves with no tasks, since only an application knows the event's subscribers. */
  async publish(event: object): Promise<EnqueuedTask[]> {
    const type = event.constructor as Type<object> | undefined;
    if (!type || type.name === 'Object') {
      throw new PermanentTaskError(
        'publish takes an instance of an event class, not a plain object.',
      );
    }
    const maxBytes = (): number => this.settings.maxPayloadBytes;
    new ClassCodec(type, type.name, maxBytes).encode(event);
    this.events.push(event);
    return [];
  }

  private definitionOf(type: Type<TaskHandler>): TaskDefinition {
    const options = taskOptionsOf(type);
    if (options) return new TaskDefinition(type, type, options, this.settings);
    throw new PermanentTaskError(
      `${type?.name} is not a task. Decorate it with @Task.`,
    );
  }
}
