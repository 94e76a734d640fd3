import type { Type } from '@nestjs/common';
import type { StepEvent } from '../storage/steps.repository.js';
import type { TaskHandler } from '../task.types.js';

/** The job's flags that tell a sleep that it was ended early. Each gets a new value with each such request. */
export interface WakeFlags {
  woken?: string;
  wokenEarly?: string;
  skipped?: string;
}

/** What is stored when a sleep is first reached. */
export interface SleepStart extends WakeFlags {
  until: number;
}

/** Where one attempt keeps its steps. A worker uses the database, and a trial run in a test uses memory. */
export interface StepStore {
  /** Tells this task from any other, and is the same on every attempt. */
  readonly identity: string;
  /** The job's wake-up flags at the time when the worker claimed it. */
  readonly flags: WakeFlags;
  /** Throws unless the class can be an undo task. */
  checkUndo(type: Type<TaskHandler>): void;
  /** Stores that a step has started, unless it has. Resolves with the step's earlier events, and any `undone` event. */
  start(name: string, value?: string): Promise<StepEvent[]>;
  /**
   * Stores a step's result, outside any transaction. If another run of the task has stored a result first,
   * this resolves with that result instead.
   */
  finish(
    name: string,
    result: string,
    undo?: Type<TaskHandler>,
  ): Promise<string>;
  /** Runs `work` in a transaction, and stores the result that it gives in the same transaction. */
  finishWith(
    name: string,
    work: () => Promise<string>,
    undo?: Type<TaskHandler>,
  ): Promise<string>;
}
