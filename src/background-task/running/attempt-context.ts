import { Logger } from '@nestjs/common';
import { messageOf } from '../../common/index.js';
import { ForeignTransaction, Transaction } from '../../database/index.js';
import { ScopeEndedError, type ScopeState } from '../../scope/index.js';
import type { TaskSettings } from '../background-task.options.js';
import { toDelay } from '../enqueue/option-checks.js';
import { AttemptSteps } from '../steps/attempt-steps.js';
import type { StepStore } from '../steps/step-store.js';
import type { RunRecord } from '../storage/envelope.js';
import { decode, encode } from '../storage/plain-data.js';
import { InvalidTaskError } from '../task.errors.js';
import type {
  SleepEnd,
  StepContext,
  StepOptions,
  TaskContext,
} from '../task.types.js';

const MAX_PENDING_WRITES = 1000;

/** Where an attempt's progress, checkpoints, chunks and steps go. */
export interface AttemptStore {
  /** The progress and checkpoint as earlier attempts left them. */
  readonly record: RunRecord;
  save(record: RunRecord): Promise<void>;
  addChunk(text: string): Promise<void>;
  steps(): StepStore;
}

/** The `TaskContext` of one attempt. Its writes are stored in the order they were made. */
export class AttemptContext implements TaskContext {
  /** Set by `snooze`, and by a `sleep` that is not over. */
  snoozeUntil?: number;
  private record: RunRecord;
  /** Checkpoints that wait for their transactions to commit: the last one of each open transaction, oldest first. */
  private tentative: { transaction: Transaction; checkpoint: string }[] = [];
  private lastWrite?: Promise<unknown>;
  private nextSave?: Promise<void>;
  private pendingWrites = 0;
  private ended = false;
  private usedSteps?: AttemptSteps;
  private outerTransaction?: Transaction;
  private onSuspended?: (resumeAt: number) => void;

  constructor(
    readonly id: string,
    readonly attempt: number,
    readonly scheduledFor: Date | undefined,
    private readonly scope: ScopeState,
    private readonly store: AttemptStore,
    private readonly settings: TaskSettings,
  ) {
    this.record = store.record;
  }

  get signal(): AbortSignal {
    return this.scope.cancellation.signal;
  }

  get lastCheckpoint(): unknown {
    const { checkpoint } =
      this.tentative.findLast(({ transaction }) => transaction.undecided) ??
      this.record;
    return checkpoint === undefined ? undefined : decode(checkpoint);
  }

  async progress(value: unknown): Promise<void> {
    await this.trySave('progress', this.toText(value, 'progress'));
  }

  async checkpoint(state: unknown): Promise<void> {
    const checkpoint = this.toText(state, 'checkpoint');
    if (ForeignTransaction.current())
      await ForeignTransaction.refuse('A checkpoint');
    const transaction = Transaction.current();
    if (!transaction) return this.save({ checkpoint });

    transaction.assertOpen();
    this.tentative = this.tentative
      .filter(
        ({ transaction: its }) => its.undecided && its.heir !== transaction,
      )
      .concat({ transaction, checkpoint });
    // If it were stored before the commit, a rollback would leave a checkpoint that makes the next attempt skip undone work.
    transaction.afterCommit(() => {
      if (!this.ended) void this.trySave('checkpoint', checkpoint);
    }, this);
  }

  async emit(chunk: unknown): Promise<void> {
    const text = this.toText(chunk, 'chunk');
    if (this.pendingWrites >= MAX_PENDING_WRITES) {
      throw new InvalidTaskError(
        `Over ${MAX_PENDING_WRITES} chunks wait to be stored. Await emit().`,
      );
    }
    await this.write(() => this.store.addChunk(text));
  }

  /** This returns and does not throw, so that no `catch` can swallow the snooze, and a transaction around it commits. */
  snooze(until: number | Date): never {
    const now = Date.now();
    this.snoozeUntil = now + toDelay(until, 'The end of a snooze', now);
    return undefined as never;
  }

  async step<Result>(
    name: string,
    work: (step: StepContext) => Result | PromiseLike<Result>,
    options?: StepOptions,
  ): Promise<Result> {
    this.assertRunning('step');
    return (await this.steps.step(name, work, options)) as Result;
  }

  async sleep(name: string, until: number | Date): Promise<SleepEnd> {
    this.assertRunning('sleep');
    return this.steps.sleep(name, until);
  }

  /**
   * Calls the handler. It settles as the handler does, or resolves when a sleep has suspended the handler.
   * Either way it first waits for the steps that are under way, so that none is cut short by a failure beside it.
   */
  async run(handler: () => unknown): Promise<unknown> {
    this.outerTransaction = Transaction.current();
    try {
      return await new Promise((resolve, reject) => {
        this.onSuspended = (resumeAt) => {
          this.snoozeUntil = resumeAt;
          resolve(undefined);
        };
        Promise.resolve(handler()).then(resolve, reject);
      });
    } finally {
      if (this.usedSteps) await this.usedSteps.settled();
    }
  }

  /** Refuses further writes. Resolves when the writes that the handler did not await are done. */
  end(): Promise<unknown> | undefined {
    this.ended = true;
    return this.lastWrite;
  }

  /** Made at the first step, since most tasks have none. */
  private get steps(): AttemptSteps {
    return (this.usedSteps ??= new AttemptSteps(
      this.store.steps(),
      this.scope,
      this.settings.maxPayloadBytes,
      this.outerTransaction,
      (resumeAt) => this.onSuspended?.(resumeAt),
    ));
  }

  private toText(value: unknown, label: string): string {
    this.assertRunning(label);
    return encode(value, label, this.settings.maxChunkBytes);
  }

  private assertRunning(label: string): void {
    this.scope.lease?.assertHeld();
    if (this.ended || this.scope.abandoned) {
      throw new ScopeEndedError(
        `This attempt has ended, so its ${label} is refused.`,
      );
    }
  }

  private trySave(
    field: 'progress' | 'checkpoint',
    text: string,
  ): Promise<void> {
    return this.save({ [field]: text }).catch((error: unknown) =>
      new Logger('BackgroundTask').warn(
        `Could not store the ${field}: ${messageOf(error)}`,
      ),
    );
  }

  /** Saves are stored one at a time. Changes that are made while a save is queued are added to that save. */
  private save(change: RunRecord): Promise<void> {
    this.record = { ...this.record, ...change };
    return (this.nextSave ??= this.write(() => {
      this.nextSave = undefined;
      return this.store.save(this.record);
    }));
  }

  private write(operation: () => Promise<void>): Promise<void> {
    this.pendingWrites++;
    const written = Promise.resolve(this.lastWrite)
      .then(() => (this.scope.abandoned ? undefined : operation()))
      .finally(() => this.pendingWrites--);
    this.lastWrite = written.catch(() => {});
    return written;
  }
}
