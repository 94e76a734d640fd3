import type { Type } from '@nestjs/common';
import {
  fieldOf,
  isSchema,
  MAX_TIMER_MS,
  StartupError,
  type Backoff,
} from '../common/index.js';
import type { TaskSettings } from './background-task.options.js';
import type { Token } from './declarations.service.js';
import { isWholeNumber, MAX_DELAY_MS } from './enqueue/option-checks.js';
import { ClassCodec } from './payloads/class-codec.js';
import type { StoredPayload } from './payloads/payload-codec.js';
import { SchemaCodec } from './payloads/schema-codec.js';
import { DEFAULT_QUEUE } from './storage/task-queues.service.js';
import { TaskFailed } from './task-failed.event.js';
import type { TaskAccess, TaskOptions } from './task.decorator.js';
import type { TaskHandler } from './task.types.js';

const NAME = /^[A-Za-z][\w.-]{0,99}$/;
const MAX_PER_KEY = 1000;

/** A `@Task` class with its options checked and the defaults filled in. */
export class TaskDefinition {
  readonly name: string;
  readonly queue: string;
  readonly attempts: number;
  readonly backoff: Backoff;
  readonly timeoutMs: number;
  readonly access: TaskAccess;
  readonly payloads: ClassCodec | SchemaCodec;

  constructor(
    readonly type: Type<TaskHandler>,
    readonly token: Token,
    readonly options: TaskOptions<object>,
    settings: TaskSettings,
  ) {
    this.name = options.name;
    this.queue = options.queue ?? DEFAULT_QUEUE;
    this.attempts = options.attempts ?? settings.attempts;
    this.backoff = { ...settings.backoff, ...options.backoff };
    this.timeoutMs = options.timeoutMs ?? settings.timeoutMs;
    // A subscriber of `TaskFailed` runs as the failed task's caller, who should not be able to see or cancel that alarm.
    this.access =
      options.access ?? (options.on === TaskFailed ? 'admin' : 'owner');
    const shape = options.payload ?? options.on;
    const maxBytes = (): number => settings.maxPayloadBytes;
    this.payloads = isSchema(shape)
      ? new SchemaCodec(shape, this.name, maxBytes)
      : new ClassCodec(shape, this.name, maxBytes);

    this.require(
      NAME.test(this.name ?? ''),
      'name must be up to 100 letters, digits, "." "_" or "-", starting with a letter',
    );
    this.require(
      typeof type.prototype.run === 'function',
      'the class needs a run method',
    );
    this.require(
      options.expiresAfterMs === undefined ||
        isWholeNumber(options.expiresAfterMs, 1, MAX_DELAY_MS),
      'expiresAfterMs must be a whole number from 1, within ten years',
    );
    this.require(
      isWholeNumber(this.attempts, 1, Infinity) ||
        (this.attempts === Infinity && options.expiresAfterMs !== undefined),
      'attempts must be a whole number from 1, or Infinity together with expiresAfterMs',
    );
    this.require(
      ['undefined', 'function'].includes(typeof options.tags),
      'tags must be a function that gives a list',
    );
    this.require(
      this.timeoutMs > 0 && this.timeoutMs <= MAX_TIMER_MS,
      `timeoutMs must be from 1 to ${MAX_TIMER_MS}`,
    );
    this.require(
      this.backoff.delayMs >= 0 && this.backoff.maxDelayMs >= 0,
      'backoff delays must not be negative',
    );
    this.require(
      !(options.payload && options.on),
      'give payload or on, not both',
    );
    this.require(
      !shape || typeof shape === 'function' || isSchema(shape),
      'payload must be a class or a Standard Schema',
    );
    this.require(!isSchema(options.on), 'on must be the class of an event');
    this.require(
      !(options.on === TaskFailed && options.debounce),
      'a subscriber of TaskFailed cannot be debounced. Have it enqueue a task that is',
    );
    this.require(
      ['owner', 'read', 'admin'].includes(this.access),
      "access must be 'owner', 'read' or 'admin'",
    );
    this.checkKeys();
  }

  /** Fails start-up with a message that names this task. */
  require(condition: boolean, rule: string): void {
    if (!condition)
      throw new StartupError(`@Task on ${this.type.name}: ${rule}.`);
  }

  /** An event of a subclass is checked against the subclass, so it reaches a subscriber of the base class with all its fields. */
  encodePayload(payload: unknown): StoredPayload | Promise<StoredPayload> {
    const { on } = this.options;
    const type = on && payload instanceof on ? payload.constructor : undefined;
    return this.payloads.encode(payload, type as Type<object> | undefined);
  }

  private checkKeys(): void {
    const { concurrency, debounce, unique, on } = this.options;
    if (unique !== undefined) {
      this.require(
        typeof fieldOf(unique, 'key') === 'function',
        'unique needs a function as its key',
      );
      this.require(
        unique.forMs === undefined ||
          isWholeNumber(unique.forMs, 1, MAX_DELAY_MS),
        'unique.forMs must be a whole number from 1, within ten years',
      );
      this.require(
        !debounce,
        'give unique or debounce, not both: unique keeps the first payload, and debounce the last',
      );
      this.require(
        on !== TaskFailed,
        'a subscriber of TaskFailed cannot be unique. Have it enqueue a task that is',
      );
    }
    if (concurrency !== undefined) {
      const { max, group } = { ...concurrency };
      this.require(
        typeof fieldOf(concurrency, 'key') === 'function',
        'concurrency needs a function as its key',
      );
      this.require(
        isWholeNumber(max, 1, MAX_PER_KEY),
        `concurrency.max must be a whole number from 1 to ${MAX_PER_KEY}`,
      );
      this.require(
        group === undefined || (typeof group === 'string' && group !== ''),
        'concurrency.group must be a name',
      );
    }
    if (debounce !== undefined) {
      const { quietMs, maxWaitMs = MAX_DELAY_MS } = { ...debounce };
      this.require(
        typeof fieldOf(debounce, 'key') === 'function',
        'debounce needs a function as its key',
      );
      this.require(
        isWholeNumber(quietMs, 1, MAX_DELAY_MS),
        'debounce.quietMs must be a whole number from 1, within ten years',
      );
      this.require(
        isWholeNumber(maxWaitMs, quietMs, MAX_DELAY_MS),
        'debounce.maxWaitMs must be a whole number from quietMs, within ten years',
      );
    }
  }
}
