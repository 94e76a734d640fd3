import { setImmediate } from 'node:timers/promises';
import { Transaction } from '../../database/index.js';
import {
  ambient,
  assertNotAbandoned,
  withAmbient,
  type ScopeState,
} from '../../scope/index.js';
import { isShortText, toDelay } from '../enqueue/option-checks.js';
import { idOf } from '../storage/ids.js';
import { decode, encode } from '../storage/plain-data.js';
import type { StepEvent } from '../storage/steps.repository.js';
import { InvalidTaskError, PermanentTaskError } from '../task.errors.js';
import type { SleepEnd, StepContext, StepOptions } from '../task.types.js';
import { RefusingTransaction } from './refusing-transaction.js';
import type { SleepStart, StepStore } from './step-store.js';

const MAX_STEPS = 1000;
/** The stored text of a result that was `undefined`. */
const NOTHING = '';

/**
 * `task.step` and `task.sleep` for one attempt.
 *
 * A sleep that is not over **suspends** the attempt. Its promise never settles, so the handler stops
 * there, and no `catch` or `finally` of the handler can go on past it. The attempt ends
 * without the handler, once the steps that are under way have ended.
 */
export class AttemptSteps {
  /** A misuse that fails the task for good, even if the handler catches the error. */
  private fault?: PermanentTaskError;
  private readonly names = new Set<string>();
  private readonly underWay = new Set<Promise<unknown>>();
  private resumeAt = Infinity;

  constructor(
    private readonly store: StepStore,
    private readonly scope: ScopeState,
    private readonly maxResultBytes: number,
    /** The transaction that an interceptor has opened around the handler, if any. */
    private readonly outerTransaction: Transaction | undefined,
    /** Ends the attempt in the handler's place, to run again at that time. */
    private readonly suspend: (resumeAt: number) => void,
  ) {}

  async step(
    name: string,
    work: (step: StepContext) => unknown,
    options: StepOptions = {},
  ): Promise<unknown> {
    this.admit(name);
    const result = await this.track(this.runStep(name, work, options));
    return result === NOTHING ? undefined : decode(result);
  }

  async sleep(name: string, until: number | Date): Promise<SleepEnd> {
    this.admit(name);
    // The handler stops at a sleep, so a step or a transaction around the sleep would never end.
    if (Transaction.current() !== this.outerTransaction || isInStep())
      this.refuse(
        `The sleep "${name}" is inside a step or a transaction. Move it out`,
      );
    const end = await this.track(this.endOf(name, until));
    if (typeof end === 'string') return end;
    this.resumeAt = Math.min(this.resumeAt, end);
    // Steps that run beside the sleep go on, and so do the steps that follow them.
    do {
      await Promise.allSettled(this.underWay);
      await setImmediate();
    } while (this.underWay.size > 0);
    this.suspend(this.resumeAt);
    return new Promise(() => {});
  }

  /** Resolves when the steps that are under way have ended, whether or not the handler awaits them. Rejects after a misuse. */
  async settled(): Promise<void> {
    while (this.underWay.size > 0) await Promise.allSettled(this.underWay);
    if (this.fault) throw this.fault;
  }

  private async runStep(
    name: string,
    work: (step: StepContext) => unknown,
    { transaction, undo }: StepOptions,
  ): Promise<string> {
    if (undo) this.store.checkUndo(undo);
    const finished = (await this.start(name)).find(
      ({ event }) => event === 'finished',
    );
    if (finished) return finished.value ?? NOTHING;

    this.scope.cancellation.throwIfCancelled();
    assertNotAbandoned();
    const idempotencyKey = idOf(this.store.identity, name);
    const run = async (): Promise<string> => {
      const result = await inStep(() => work({ idempotencyKey }));
      return result === undefined ? NOTHING : this.encodeResult(name, result);
    };
    return transaction
      ? this.store.finishWith(name, run, undo)
      : this.store.finish(name, await this.apart(name, run), undo);
  }

  /**
   * Runs a step whose result is stored apart from any transaction. If the transaction around it rolled
   * back, the step would stay finished without its writes. So the step may not use that transaction.
   */
  private apart<T>(name: string, run: () => Promise<T>): Promise<T> {
    const surrounding = Transaction.current();
    if (!surrounding) return run();
    const transaction = new RefusingTransaction(surrounding, () =>
      this.refuse(
        `The step "${name}" uses the database inside a transaction that was opened around it. Give the step "transaction: true", or use the database outside the step`,
      ),
    );
    return withAmbient({ ...ambient(), transaction }, run);
  }

  private encodeResult(name: string, result: unknown): string {
    try {
      return encode(result, 'result', this.maxResultBytes);
    } catch (error) {
      if (error instanceof InvalidTaskError)
        error.message = `The step "${name}" has run, but cannot be stored or undone. ${error.message}`;
      throw error;
    }
  }

  /** How the sleep has ended, or else the time at which it will. */
  private async endOf(
    name: string,
    until: number | Date,
  ): Promise<SleepEnd | number> {
    const now = Date.now();
    const { wokenEarly, ...flags } = this.store.flags;
    // `deadline - Date.now()` is negative when the task runs again after the sleep.
    const end = typeof until === 'number' ? Math.max(0, until) : until;
    const first: SleepStart = {
      ...flags,
      until: now + toDelay(end, 'The end of a sleep', now),
    };
    const earlier = await this.start(name, JSON.stringify(first));
    const valueOf = (kind: StepEvent['event']): string | undefined =>
      earlier.find(({ event }) => event === kind)?.value;
    let stored = valueOf('finished');
    if (!stored) {
      const start: SleepStart = JSON.parse(
        valueOf('started') ?? JSON.stringify(first),
      );
      const tookWakeUp = await this.takes(name, wokenEarly);
      const isWoken = tookWakeUp || start.woken !== flags.woken;
      if (
        !isWoken &&
        start.skipped === flags.skipped &&
        start.until > Date.now()
      )
        return start.until;
      stored = await this.store.finish(
        name,
        JSON.stringify(isWoken ? 'woken' : 'elapsed'),
      );
    }
    return decode(stored) === 'woken' ? 'woken' : 'elapsed';
  }

  /**
   * Whether this sleep is the one that a `runNow` ends, where the `runNow` came while the task was not
   * asleep. It may end only one sleep. So the first sleep to ask stores its name as the result of a step that
   * is named after the wake-up's id.
   */
  private async takes(sleep: string, wakeUp?: string): Promise<boolean> {
    const own = JSON.stringify(sleep);
    return !!wakeUp && (await this.store.finish(wakeUp, own)) === own;
  }

  private async start(name: string, value?: string): Promise<StepEvent[]> {
    const earlier = await this.store.start(name, value);
    // Only a queue that has gone back to an older state hands out such a task again.
    if (earlier.some(({ event }) => event === 'undone'))
      this.refuse(
        'The steps of this task have been undone, so it cannot go on',
      );
    return earlier;
  }

  private admit(name: string): void {
    if (this.fault) throw this.fault;
    if (!isShortText(name))
      this.refuse('The name of a step must be 1 to 255 characters of text');
    if (this.names.has(name))
      this.refuse(
        `The step name "${name}" is used twice. In a loop, put the item's id into the name`,
      );
    if (this.names.add(name).size > MAX_STEPS)
      this.refuse(
        `A task has at most ${MAX_STEPS} steps. Use a batch for more`,
      );
  }

  private refuse(reason: string): never {
    throw (this.fault ??= new PermanentTaskError(`${reason}.`));
  }

  private track<T>(work: Promise<T>): Promise<T> {
    this.underWay.add(work);
    return work.finally(() => this.underWay.delete(work));
  }
}

function inStep<T>(work: () => T): T {
  return withAmbient({ ...ambient(), inStep: true }, work);
}

function isInStep(): boolean {
  return ambient().inStep === true;
}
