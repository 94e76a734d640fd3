import { Injectable, Logger, type Abstract, type Type } from '@nestjs/common';
import { InFlight } from '../../common/index.js';
import {
  ApplicationLifetime,
  callerToCarry,
  Cancellation,
  detached,
  ScopeRunner,
  traceHeaders,
  type ScopeState,
} from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { TaskTimeoutError } from '../task.errors.js';

/** The pool behind `BackgroundTaskQueue.fireAndForget`. */
@Injectable()
export class FireAndForget {
  /** Totals since start. */
  readonly counts = { succeeded: 0, failed: 0, dropped: 0 };

  private readonly logger = new Logger('FireAndForget');
  private readonly backlog: (() => Promise<void>)[] = [];
  private readonly runners = new InFlight();
  private overflowing = false;

  constructor(
    private readonly scopes: ScopeRunner,
    private readonly settings: TaskSettings,
    private readonly lifetime: ApplicationLifetime,
  ) {
    lifetime.onShutdown('leftovers', () => this.idle());
  }

  add<P>(
    provider: Type<P> | Abstract<P>,
    work: (provider: P, signal: AbortSignal) => unknown,
  ): boolean {
    if (this.backlog.length >= this.settings.fireAndForgetBacklog) {
      return this.drop(
        `The backlog is full at ${this.backlog.length}, so new work is dropped`,
      );
    }
    this.overflowing = false;
    const scope = {
      caller: callerToCarry(),
      trace: traceHeaders(),
      cancellation: new Cancellation(),
    };
    this.backlog.push(() => this.run(scope, provider, work));
    if (this.runners.size < this.settings.fireAndForgetConcurrency) {
      this.runners.enter();
      // In a later turn, so that the request is answered first.
      detached(() => setImmediate(() => void this.drainBacklog()));
    }
    return true;
  }

  /** Resolves when all the work given so far has ended. */
  idle(): Promise<void> {
    return this.runners.idle();
  }

  private async drainBacklog(): Promise<void> {
    for (let next = this.backlog.shift(); next; next = this.backlog.shift()) {
      if (this.lifetime.graceOver.cancelled)
        this.drop("The shutdown's grace is over, so waiting work is dropped");
      else await next();
    }
    this.runners.leave();
  }

  private async run<P>(
    scope: ScopeState,
    provider: Type<P> | Abstract<P>,
    work: (provider: P, signal: AbortSignal) => unknown,
  ): Promise<void> {
    const { cancellation, caller } = scope;
    const { fireAndForgetTimeoutMs: timeoutMs } = this.settings;
    const unfollow = cancellation.follow(this.lifetime.graceOver);
    const timer = setTimeout(() => {
      cancellation.cancel(
        new TaskTimeoutError(`The work took over ${timeoutMs} ms`),
      );
    }, timeoutMs);
    try {
      await this.scopes.runIn(scope, {}, async (resolve) =>
        work(await resolve(provider), cancellation.signal),
      );
      this.counts.succeeded++;
    } catch (err) {
      this.counts.failed++;
      this.logger.error(`Work on ${provider.name} failed`, {
        correlationId: caller.correlationId,
        err,
      });
    } finally {
      clearTimeout(timer);
      unfollow();
    }
  }

  /** Counts each drop, and logs the first of a run of them. */
  private drop(why: string): false {
    this.counts.dropped++;
    if (!this.overflowing) this.logger.warn(why);
    this.overflowing = true;
    return false;
  }
}
