import { Injectable, type Type } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { Cancellation, type Caller } from '../scope/index.js';
import { FireAndForget } from './in-process/fire-and-forget.service.js';
import type { AttemptStore } from './running/attempt-context.js';
import { AttemptRunner } from './running/attempt-runner.service.js';
import { ENVELOPE_VERSION, type StoredTask } from './storage/envelope.js';
import { decode, encode } from './storage/plain-data.js';
import { toTaskInfo } from './storage/task-info.js';
import { TaskReader } from './storage/task-reader.service.js';
import { TaskRegistry } from './task-registry.service.js';
import type {
  PayloadOf,
  ResultOf,
  TaskHandler,
  TaskInfo,
} from './task.types.js';

const MAX_LISTED = 10_000;

export interface TrialOptions {
  caller?: Partial<Caller>;
  attempt?: number;
  /** What an earlier attempt is to have left. */
  checkpoint?: unknown;
}

/** What one attempt returned, and what it reported on its way. */
export interface Trial<Result> {
  result: Result;
  chunks: unknown[];
  progress: unknown;
  checkpoint: unknown;
}

/** For tests: runs single attempts and shows what is stored. */
@Injectable()
export class TaskInspector {
  constructor(
    private readonly registry: TaskRegistry,
    private readonly runner: AttemptRunner,
    private readonly reader: TaskReader,
    private readonly inProcess: FireAndForget,
  ) {}

  /** One attempt, now, through the real validation, scope and timeout. It rejects as the task does. */
  async run<T extends TaskHandler>(
    type: Type<T>,
    payload: PayloadOf<T>,
    { caller = {}, attempt = 1, checkpoint }: TrialOptions = {},
  ): Promise<Trial<ResultOf<T>>> {
    const task = this.registry.of(type);
    const chunks: unknown[] = [];
    let record: AttemptStore['record'] =
      checkpoint === undefined
        ? {}
        : { checkpoint: encode(checkpoint, 'checkpoint', Infinity) };
    const result = await this.runner.run({
      task,
      id: randomUUID(),
      number: attempt,
      data: {
        v: ENVELOPE_VERSION,
        payload: task.encodePayload(payload),
        caller: JSON.stringify(caller),
      },
      cancellation: new Cancellation(),
      store: {
        record,
        save: async (changed) => void (record = changed),
        addChunk: async (text) => void chunks.push(decode(text)),
      },
    });
    return {
      result: decode(result) as ResultOf<T>,
      chunks,
      progress: record.progress && decode(record.progress),
      checkpoint: record.checkpoint && decode(record.checkpoint),
    };
  }

  /** The committed tasks of a class, in any state, oldest first. */
  async enqueued<T extends TaskHandler>(
    type: Type<T>,
  ): Promise<(TaskInfo<ResultOf<T>> & { payload: PayloadOf<T> })[]> {
    const definition = this.registry.of(type);
    const found = new Map<string, StoredTask>();
    for await (const task of this.reader.scan(undefined, MAX_LISTED)) {
      if (task.name === definition.name) found.set(task.id, task);
    }
    return [...found.values()]
      .sort((a, b) => a.createdAt - b.createdAt)
      .map((task) => ({
        ...(toTaskInfo(task) as TaskInfo<ResultOf<T>>),
        payload: definition.decodePayload(task.data.payload) as PayloadOf<T>,
      }));
  }

  /** Resolves when all the work given to `fireAndForget` so far has ended. */
  firedAndForgotten(): Promise<void> {
    return this.inProcess.idle();
  }
}
