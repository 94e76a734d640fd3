import { Logger } from '@nestjs/common';
import { messageOf } from '../../common/index.js';
import { ForeignTransaction, Transaction } from '../../database/index.js';
import { ScopeEndedError, type ScopeState } from '../../scope/index.js';
import type { TaskSettings } from '../background-task.options.js';
import { toDelay } from '../enqueue/option-checks.js';
import type { RunRecord } from '../storage/envelope.js';
import { decode, encode } from '../storage/plain-data.js';
import { InvalidTaskError } from '../task.errors.js';
import type { TaskContext } from '../task.types.js';

const MAX_PENDING_WRITES = 1000;

/** Where an attempt's progress, checkpoints and chunks go. */
export interface AttemptStore {
  /** The progress and checkpoint as earlier attempts left them. */
  readonly record: RunRecord;
  save(record: RunRecord): Promise<void>;
  addChunk(text: string): Promise<void>;
}

/** The `TaskContext` of one attempt. Its writes are stored in the order they were made. */
export class AttemptContext implements TaskContext {
  /** Set by `snooze`. */
  snoozeUntil?: number;
  private record: RunRecord;
  /** Checkpoints that wait for their transactions to commit: the last one of each open transaction, oldest first. */
  private tentative: { transaction: Transaction; checkpoint: string }[] = [];
  private lastWrite?: Promise<unknown>;
  private nextSave?: Promise<void>;
  private pendingWrites = 0;
  private ended = false;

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

  /** Refuses further writes. Resolves when the writes that the handler did not await are done. */
  end(): Promise<unknown> | undefined {
    this.ended = true;
    return this.lastWrite;
  }

  private toText(value: unknown, label: string): string {
    this.scope.lease?.assertHeld();
    if (this.ended || this.scope.abandoned) {
      throw new ScopeEndedError(
        `This attempt has ended, so its ${label} is refused.`,
      );
    }
    return encode(value, label, this.settings.maxChunkBytes);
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

  /** Changes made while a save waits for its turn go with that save. */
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
