import type { Type } from '@nestjs/common';
import type { Database } from '../../database/index.js';
import { decode, encode } from '../storage/plain-data.js';
import type { StepEvent } from '../storage/steps.repository.js';
import type { TaskHandler } from '../task.types.js';
import type { StepStore } from './step-store.js';

/** The steps of a trial run in a test. They are kept in memory, and no undo task is stored. */
export class TrialSteps implements StepStore {
  readonly flags = {};
  /** The results of the finished steps by name. A sleep that has begun counts as `'elapsed'`, so that a next trial goes past it. */
  readonly results: Record<string, unknown>;

  constructor(
    readonly identity: string,
    earlier: Record<string, unknown>,
    readonly checkUndo: (type: Type<TaskHandler>) => void,
    private readonly database: Database,
  ) {
    this.results = { ...earlier };
  }

  async start(name: string, sleep?: string): Promise<StepEvent[]> {
    if (!Object.hasOwn(this.results, name)) {
      if (sleep) this.note(name, '"elapsed"');
      return [];
    }
    const result = this.results[name];
    const value =
      result === undefined ? undefined : encode(result, 'result', Infinity);
    return [{ name, event: 'finished', at: Date.now(), value }];
  }

  async finish(name: string, result: string): Promise<string> {
    return this.note(name, result);
  }

  async finishWith(name: string, work: () => Promise<string>): Promise<string> {
    return this.note(name, await this.database.transaction(work));
  }

  /** The property is defined and not assigned, since a step may be named `__proto__`. */
  private note(name: string, result: string): string {
    const value = result ? decode(result) : undefined;
    Object.defineProperty(this.results, name, {
      value,
      enumerable: true,
      configurable: true,
      writable: true,
    });
    return result;
  }
}
