import { Injectable } from '@nestjs/common';
import { withDeadline } from '../../common/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Loop } from '../loop.js';
import { DeclaredSchedules } from '../schedules/declared-schedules.service.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { Workers } from '../storage/workers.repository.js';
import { TaskRegistry } from '../task-registry.service.js';

const SIGN_OFF_MS = 500;

/**
 * The loop that tells the fleet which queues, tasks and declared schedules this worker has. Other
 * processes decide by that whether a schedule is still wanted, and whether a task is stranded.
 */
@Injectable()
export class WorkerHeartbeat {
  private readonly beatMs: number;
  private hasStarted = false;

  constructor(
    private readonly workers: Workers,
    private readonly schedules: DeclaredSchedules,
    private readonly queues: TaskQueues,
    private readonly registry: TaskRegistry,
    settings: TaskSettings,
    private readonly lifetime: ApplicationLifetime,
  ) {
    this.beatMs = (settings.stallMs * 2) / 3;
    if (!settings.runTasks) return;
    new Loop('report this worker', () => this.pass(), lifetime, this.beatMs);
    // If this fails, the worker counts as live until it has missed its beats.
    lifetime.onShutdown(
      'flush',
      () =>
        this.hasStarted &&
        withDeadline(
          this.announce(0).catch(() => {}),
          SIGN_OFF_MS,
          () => {},
        ),
    );
  }

  /** The first beat. Start-up waits for it, so that the schedules are in place when the application is up. */
  async start(): Promise<void> {
    this.hasStarted = true;
    await this.announce(3 * this.beatMs);
    await this.schedules.store();
    await this.schedules.removeUndeclared();
  }

  private async pass(): Promise<number> {
    if (!this.hasStarted || this.lifetime.stopping.cancelled)
      return this.beatMs;
    await this.announce(3 * this.beatMs);
    await this.schedules.removeUndeclared();
    return this.beatMs;
  }

  private announce(liveMs: number): Promise<void> {
    const offer = {
      queues: this.queues.served,
      tasks: this.registry.names,
      schedules: this.schedules.names,
    };
    return this.workers.announce(offer, liveMs);
  }
}
