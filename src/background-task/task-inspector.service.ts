import { Injectable, type Type } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { Database } from '../database/index.js';
import { Cancellation, type Caller } from '../scope/index.js';
import type { TaskRef } from './background-task-queue.service.js';
import {
  FastForward,
  type FastForwardOptions,
} from './fast-forward.service.js';
import { FireAndForget } from './in-process/fire-and-forget.service.js';
import { TaskFinder } from './operations/task-finder.service.js';
import type { AttemptStore } from './running/attempt-context.js';
import { AttemptRunner } from './running/attempt-runner.service.js';
import { StoredSteps } from './steps/stored-steps.service.js';
import { TrialSteps } from './steps/trial-steps.js';
import { idsOf } from './storage/pages.js';
import { decode, encode } from './storage/plain-data.js';
import { toTaskInfo } from './storage/stored-task.js';
import { TaskReader } from './storage/task-reader.service.js';
import { TaskRegistry } from './task-registry.service.js';
import type {
  PayloadOf,
  ResultOf,
  TaskHandler,
  TaskInfo,
} from './task.types.js';

type Given<T extends TaskHandler> = Parameters<T['run']>[0];

export interface TrialOptions {
  caller?: Partial<Caller>;
  attempt?: number;
  /** The value for `task.lastCheckpoint`, as if an earlier attempt had stored it. */
  checkpoint?: unknown;
  /**
   * The results of steps by name, as if earlier attempts had finished those steps. For a sleep, `'elapsed'`
   * or `'woken'`.
   */
  steps?: Record<string, unknown>;
  /** The value for `task.scheduledFor`. */
  scheduledFor?: Date;
}

/** What one attempt returned, and what it reported on its way. */
export interface Trial<Result> {
  result: Result;
  chunks: unknown[];
  progress: unknown;
  checkpoint: unknown;
  /**
   * The results of the finished steps by name, if the task has any. A sleep at which the attempt stopped is
   * listed as `'elapsed'`.
   */
  steps?: Record<string, unknown>;
  /**
   * Set when the attempt snoozed or stopped at a sleep. Pass this object to `run` as its options to see what
   * the task does next.
   */
  snoozedUntil?: Date;
}

/** For tests: runs single attempts and shows what is stored. */
@Injectable()
export class TaskInspector {
  constructor(
    private readonly registry: TaskRegistry,
    private readonly runner: AttemptRunner,
    private readonly storedSteps: StoredSteps,
    private readonly database: Database,
    private readonly finder: TaskFinder,
    private readonly reader: TaskReader,
    private readonly skipper: FastForward,
    private readonly inProcess: FireAndForget,
  ) {}

  /** One attempt, now, through the real validation, scope and timeout. It rejects as the task does. */
  async run<T extends TaskHandler>(
    type: Type<T>,
    payload: PayloadOf<T>,
    {
      caller = {},
      attempt = 1,
      checkpoint,
      steps = {},
      scheduledFor,
    }: TrialOptions = {},
  ): Promise<Trial<ResultOf<T>>> {
    const task = this.registry.of(type);
    const chunks: unknown[] = [];
    let record: AttemptStore['record'] =
      checkpoint === undefined
        ? {}
        : { checkpoint: encode(checkpoint, 'checkpoint', Infinity) };
    const id = randomUUID();
    const trialSteps = new TrialSteps(
      id,
      steps,
      (undo) => void this.storedSteps.undoOf(undo),
      this.database,
    );
    const { result, snoozeUntil } = await this.runner.run({
      task,
      id,
      number: attempt,
      data: {
        ...(await task.encodePayload(payload)),
        caller: JSON.stringify(caller),
      },
      scheduledFor: scheduledFor?.getTime(),
      cancellation: new Cancellation(),
      store: {
        record,
        save: async (changed) => void (record = changed),
        addChunk: async (text) => void chunks.push(decode(text)),
        steps: () => trialSteps,
      },
    });
    return {
      result: decode(result) as ResultOf<T>,
      chunks,
      progress: record.progress && decode(record.progress),
      checkpoint: record.checkpoint && decode(record.checkpoint),
      ...(Object.keys(trialSteps.results).length > 0 && {
        steps: trialSteps.results,
      }),
      ...(snoozeUntil && { snoozedUntil: new Date(snoozeUntil) }),
    };
  }

  /**
   * `waitFor` that skips the task's every delay, snooze and backoff. If the task still does not end,
   * this rejects and says what holds it up. A number in place of the options is `maxSkips`.
   */
  async fastForward<R>(
    task: TaskRef<R>,
    options: FastForwardOptions | number = {},
  ): Promise<TaskInfo<R>> {
    return (await this.skipper.toEnd(
      typeof task === 'string' ? task : task.id,
      typeof options === 'number'
        ? { maxSkips: options, timeoutMs: Infinity }
        : options,
    )) as TaskInfo<R>;
  }

  /** The committed tasks of a class, in any state, oldest first. */
  async enqueued<T extends TaskHandler>(
    type: Type<T>,
  ): Promise<(TaskInfo<ResultOf<T>> & { payload: Given<T> })[]> {
    const definition = this.registry.of(type);
    const ids = idsOf(await this.finder.find({ name: definition.name }));
    const found = await this.reader.findMany(ids);
    return Promise.all(
      ids
        .flatMap((id) => found.get(id) ?? [])
        .map(async (task) => ({
          ...(toTaskInfo(task) as TaskInfo<ResultOf<T>>),
          payload: (await definition.payloads.decode(task.data)) as Given<T>,
        })),
    );
  }

  /** Resolves when all the work given to `fireAndForget` so far has ended. */
  firedAndForgotten(): Promise<void> {
    return this.inProcess.idle();
  }
}
