import { Injectable, type Abstract, type Type } from '@nestjs/common';
import { filter, lastValueFrom, map, type Observable } from 'rxjs';
import { TaskControl } from './control/task-control.service.js';
import type { TaskOrder } from './enqueue/task-drafts.service.js';
import { TaskProducer } from './enqueue/task-producer.service.js';
import { FireAndForget } from './in-process/fire-and-forget.service.js';
import { TaskWatcher, type WatchOptions } from './live/task-watcher.service.js';
import { TagSearch } from './operations/tag-search.service.js';
import { toTaskInfo } from './storage/stored-task.js';
import { TaskReader } from './storage/task-reader.service.js';
import { TaskRegistry } from './task-registry.service.js';
import { PermanentTaskError, TaskConflictError } from './task.errors.js';
import type {
  EnqueuedBatch,
  EnqueuedTask,
  EnqueueOptions,
  PayloadOf,
  ResultOf,
  TaskEvent,
  TaskHandler,
  TaskInfo,
} from './task.types.js';

type EnqueueArguments<Payload> = undefined extends Payload
  ? [payload?: Payload, options?: EnqueueOptions]
  : [payload: Payload, options?: EnqueueOptions];

type ManyOptions<Payload> =
  EnqueueOptions | ((payload: Payload, index: number) => EnqueueOptions);

/** A task's id, or the task as `enqueue` returned it, which also gives the result its type. */
export type TaskRef<Result = unknown> = string | TaskInfo<Result>;

/**
 * Hands work to the background. Delivery is at least once, so write tasks that may be repeated.
 * It does not check who may see a task: the routes under `/v1/tasks` do.
 */
@Injectable()
export class BackgroundTaskQueue {
  constructor(
    private readonly registry: TaskRegistry,
    private readonly producer: TaskProducer,
    private readonly reader: TaskReader,
    private readonly control: TaskControl,
    private readonly watcher: TaskWatcher,
    private readonly inProcess: FireAndForget,
    private readonly tagSearch: TagSearch,
  ) {}

  /**
   * Resolves once the task is stored. Inside `UnitOfWork.transaction` it commits or rolls back with
   * the data. The task runs as the present caller.
   */
  async enqueue<T extends TaskHandler>(
    type: Type<T>,
    ...[payload, options]: EnqueueArguments<PayloadOf<T>>
  ): Promise<EnqueuedTask<ResultOf<T>>> {
    const [task] = await this.producer.produce([
      { task: this.registry.of(type), payload, options },
    ]);
    return task as EnqueuedTask<ResultOf<T>>;
  }

  /** One task for each payload, up to 10,000: all of them are stored, or none. */
  async enqueueMany<T extends TaskHandler>(
    type: Type<T>,
    payloads: readonly PayloadOf<T>[],
    options?: ManyOptions<PayloadOf<T>>,
  ): Promise<EnqueuedTask<ResultOf<T>>[]> {
    const orders = this.ordersOf(type, payloads, options);
    return (await this.producer.produce(orders)) as EnqueuedTask<ResultOf<T>>[];
  }

  /**
   * Like `enqueueMany`, but also stores and returns a batch: a task that counts how its members have ended,
   * and ends when they all have. If `options` is an object, its `idempotencyKey` belongs to the batch and not
   * to the members.
   */
  async enqueueBatch<T extends TaskHandler>(
    type: Type<T>,
    payloads: readonly PayloadOf<T>[],
    options: ManyOptions<PayloadOf<T>> = {},
  ): Promise<EnqueuedBatch<ResultOf<T>>> {
    const shared = typeof options === 'function' ? undefined : options;
    const each = shared ? { ...shared, idempotencyKey: undefined } : options;
    return (await this.producer.produceBatch(
      this.registry.of(type),
      this.ordersOf(type, payloads, each),
      shared,
    )) as EnqueuedBatch<ResultOf<T>>;
  }

  /** A batch's members as they stand, in the order of their payloads. */
  async *tasksOf<R>(
    batch: TaskRef | EnqueuedBatch<R>,
  ): AsyncGenerator<TaskInfo<R>> {
    const { id, hold } = await this.reader.require(idOf(batch));
    if (!hold?.counts) throw new TaskConflictError('This task is not a batch.');
    for await (const task of this.reader.members(id))
      yield toTaskInfo(task) as TaskInfo<R>;
  }

  /** One task for each `@Task({ on })` subscriber of the event's class: all of them, or none. */
  async publish(
    event: object,
    options?: EnqueueOptions,
  ): Promise<EnqueuedTask[]> {
    if (!event.constructor || event.constructor.name === 'Object') {
      throw new PermanentTaskError(
        'publish takes an instance of an event class, not a plain object.',
      );
    }
    const subscribers = this.registry.subscribersOf(event);
    return this.producer.produce(
      subscribers.map((task) => ({ task, payload: event, options })),
    );
  }

  /** The task as it stands, or `undefined` when there is none or it is no longer kept. */
  async get<R>(task: TaskRef<R>): Promise<TaskInfo<R> | undefined> {
    const stored = await this.reader.find(idOf(task));
    return stored && (toTaskInfo(stored) as TaskInfo<R>);
  }

  /** The kept tasks that have this tag, whoever enqueued them, newest first. */
  async *tagged(tag: string): AsyncGenerator<TaskInfo> {
    for await (const task of this.tagSearch.find(tag)) yield toTaskInfo(task);
  }

  /** The task's state, progress and chunks from any process, ending with its final state. */
  watch<R>(task: TaskRef<R>, options?: WatchOptions): Observable<TaskEvent<R>> {
    return this.watcher.observe(idOf(task), options) as Observable<
      TaskEvent<R>
    >;
  }

  /** Resolves with the task once it has ended. Inside a task, the worker runs one more task meanwhile. */
  waitFor<R>(
    task: TaskRef<R>,
    options?: Pick<WatchOptions, 'signal'>,
  ): Promise<TaskInfo<R>> {
    return lastValueFrom(
      this.watch(task, { ...options, afterChunk: Infinity }).pipe(
        filter((event) => event.type === 'state'),
        map((event) => event.task),
      ),
    );
  }

  /** A queued task is cancelled at once. A running one is aborted within a second. */
  async cancel<R>(task: TaskRef<R>): Promise<TaskInfo<R>> {
    return toTaskInfo(await this.control.cancel(idOf(task))) as TaskInfo<R>;
  }

  /**
   * Runs a failed or cancelled task again, with all its attempts and its last checkpoint, and revives
   * the continuations that it cancelled. Of a batch, it runs the members that did not succeed.
   */
  async retry<R>(task: TaskRef<R>): Promise<TaskInfo<R>> {
    return toTaskInfo(await this.control.retry(idOf(task))) as TaskInfo<R>;
  }

  /**
   * Wakes a task that is delayed, debounced, snoozed or backing off. During a run, it makes that
   * run's `snooze` end at once. Inside a transaction it takes effect with the commit.
   */
  async runNow<R>(task: TaskRef<R>): Promise<TaskInfo<R>> {
    return toTaskInfo(await this.control.runNow(idOf(task))) as TaskInfo<R>;
  }

  /**
   * Removes an ended task and all that is stored of it. A batch goes with its members. A task that has not
   * ended is a 409. Inside a transaction it takes effect with the commit.
   */
  delete(task: TaskRef): Promise<void> {
    return this.control.delete(idOf(task));
  }

  /**
   * Runs small work soon, in this process, in a fresh scope with the present caller. It is lost in
   * a crash, never retried, and no part of a transaction. Errors are logged. When the backlog is
   * full, the new work is dropped and this returns `false`.
   */
  fireAndForget<P>(
    provider: Type<P> | Abstract<P>,
    work: (provider: P, signal: AbortSignal) => unknown,
  ): boolean {
    return this.inProcess.add(provider, work);
  }

  private ordersOf<T extends TaskHandler>(
    type: Type<T>,
    payloads: readonly PayloadOf<T>[],
    options?: ManyOptions<PayloadOf<T>>,
  ): TaskOrder[] {
    const task = this.registry.of(type);
    return payloads.map((payload, index) => ({
      task,
      payload,
      options:
        typeof options === 'function' ? options(payload, index) : options,
    }));
  }
}

function idOf(task: TaskRef): string {
  return typeof task === 'string' ? task : task.id;
}
