import { Inject, Injectable, Logger, Optional } from '@nestjs/common';
import { withDeadline } from '../common/index.js';
import { detached } from './ambient.js';
import { Cancellation } from './cancellation.js';
import { SCOPE_OPTIONS, type ScopeModuleOptions } from './scope.options.js';

type Hook = () => unknown;

/**
 * The steps of a shutdown, in order. Each number is that step's deadline, in milliseconds after the end
 * of the grace period.
 * - `work`: requests, tasks and hosted services end.
 * - `leftovers`: the work that those gave to `fireAndForget` ends.
 * - `flush`: buffers are written out.
 * - `close`: connections close, one by one, the last opened first.
 */
const OVERTIME_MS = { work: 1200, leftovers: 1600, flush: 2000, close: 2600 };

export type ShutdownStep = keyof typeof OVERTIME_MS;

/** The reason with which work is aborted when it outlasts the grace period. */
export class ShutdownError extends Error {
  override readonly name = 'ShutdownError';

  constructor() {
    super('The application is shutting down');
  }
}

/** Orders start-up and shutdown across modules, which Nest's own hooks cannot do. */
@Injectable()
export class ApplicationLifetime {
  /** Cancelled when shutdown begins: take no new work. */
  readonly stopping = new Cancellation();
  /** Cancelled when the grace period is over: give up the work in hand. */
  readonly graceOver = new Cancellation();
  started = false;

  private readonly logger = new Logger('Shutdown');
  private readonly graceMs: number;
  private readonly startHooks: Hook[] = [];
  private readonly stopHooks: { step: ShutdownStep; hook: Hook }[] = [];
  private graceEndsAt = 0;

  constructor(@Optional() @Inject(SCOPE_OPTIONS) options?: ScopeModuleOptions) {
    this.graceMs = options?.shutdownGraceMs ?? 25_000;
  }

  /** Runs `hook` after every module's `onApplicationBootstrap`. If it throws, start-up fails. */
  onStarted(hook: Hook): void {
    this.startHooks.push(hook);
  }

  /** Runs `hook` in the given step of the shutdown. */
  onShutdown(step: ShutdownStep, hook: Hook): void {
    this.stopHooks.push({ step, hook });
  }

  /** @internal */
  async start(): Promise<void> {
    for (const hook of this.startHooks.splice(0)) await detached(hook);
    this.started = true;
  }

  /** Runs every step but `close`, before any module's `onModuleDestroy`. @internal */
  async drain(): Promise<void> {
    if (this.stopping.cancelled) return;
    this.graceEndsAt = Date.now() + this.graceMs;
    this.stopping.cancel(new ShutdownError());
    const endGrace = (): void => this.graceOver.cancel(new ShutdownError());
    const timer = setTimeout(endGrace, this.graceMs);
    for (const step of ['work', 'leftovers', 'flush'] as const) {
      await Promise.all(this.take(step).map((hook) => this.run(step, hook)));
    }
    clearTimeout(timer);
    endGrace();
  }

  /** Runs the step `close`, after every module's `onApplicationShutdown`. @internal */
  async close(): Promise<void> {
    // End the grace period now. Otherwise a server that has stopped answering could use up the rest of it.
    this.graceEndsAt = Math.min(this.graceEndsAt, Date.now());
    for (const hook of this.take('close').reverse())
      await this.run('close', hook);
  }

  private take(step: ShutdownStep): Hook[] {
    const all = this.stopHooks.splice(0);
    this.stopHooks.push(...all.filter((entry) => entry.step !== step));
    return all.filter((entry) => entry.step === step).map(({ hook }) => hook);
  }

  private async run(step: ShutdownStep, hook: Hook): Promise<void> {
    const leftMs = this.graceEndsAt + OVERTIME_MS[step] - Date.now();
    try {
      await withDeadline(
        Promise.resolve(detached(hook)),
        Math.max(leftMs, 50),
        () =>
          this.logger.warn(`Stopped waiting for the shutdown step "${step}"`),
      );
    } catch (error) {
      this.logger.error(`The shutdown step "${step}" failed`, error);
    }
  }
}
