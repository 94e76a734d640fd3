import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { TaskMonitor } from '../background-task/index.js';
import { FailureStreak, withDeadline } from '../common/index.js';
import { Settings } from '../config/index.js';
import { HttpClientFactory } from '../http-client/index.js';
import { CallObserver, type CallReport } from '../observability/index.js';
import { ApplicationLifetime } from '../scope/index.js';
import { MAX_RECENT_CALLS } from './client-summaries.js';
import type { ProcessReport, RecentCall } from './overview.types.js';
import { ProcessesRepository } from './processes.repository.js';

const BEAT_MS = 5000;
const SIGN_OFF_MS = 1000;

/**
 * Reports every few seconds that this process is alive. The report holds what the console cannot learn
 * elsewhere: the states of this process's breakers, and its last outbound calls.
 */
@Injectable()
export class Heartbeat {
  private readonly id = randomUUID();
  private readonly startedAt = Date.now();
  private readonly recentCalls = new Map<string, RecentCall[]>();
  private attempts = 0;
  private hasClearedOldReports = false;
  private timer?: NodeJS.Timeout;
  private saving?: Promise<void>;
  private readonly streak = new FailureStreak(
    'Console',
    'Cannot report this process',
  );

  constructor(
    private readonly processes: ProcessesRepository,
    private readonly tasks: TaskMonitor,
    private readonly clients: HttpClientFactory,
    private readonly settings: Settings,
    private readonly lifetime: ApplicationLifetime,
    { calls }: CallObserver,
  ) {
    tasks.attempts.subscribe(() => this.attempts++);
    calls.subscribe((call) => this.remember(call));
    lifetime.onStarted(() => {
      this.timer = setInterval(() => this.beat(), BEAT_MS).unref();
      this.beat();
    });
    lifetime.onShutdown('flush', () =>
      withDeadline(this.signOff(), SIGN_OFF_MS, () => {}),
    );
  }

  private remember(call: CallReport): void {
    const { client, method, host, route, result, durationMs } = call;
    let calls = this.recentCalls.get(client);
    if (!calls) this.recentCalls.set(client, (calls = []));
    calls.push({ at: Date.now(), method, host, route, result, durationMs });
    if (calls.length > MAX_RECENT_CALLS) calls.shift();
  }

  private beat(): void {
    this.saving ??= this.streak
      .watch(this.save())
      .finally(() => (this.saving = undefined));
  }

  /** A process that crashes leaves its report behind. The process that replaces it clears old reports away, once. */
  private async save(): Promise<void> {
    await this.processes.save(this.id, this.report());
    if (this.hasClearedOldReports) return;
    await this.processes.removeForgotten();
    this.hasClearedOldReports = true;
  }

  private report(): ProcessReport {
    return {
      host: hostname(),
      pid: process.pid,
      role: this.settings.ROLE,
      consumer: this.tasks.consumerStatus,
      stopping: this.lifetime.stopping.cancelled,
      queues: this.tasks.queues.map(({ name }) => name),
      startedAt: this.startedAt,
      memoryBytes: process.memoryUsage.rss(),
      attempts: this.attempts,
      clients: Object.entries(this.clients.breakerStates()).map(
        ([name, breaker]) => ({
          name,
          breaker,
          recent: this.recentCalls.get(name) ?? [],
        }),
      ),
    };
  }

  /**
   * Removes this process's report. If that fails, the console shows the process as silent until the
   * report expires.
   */
  private async signOff(): Promise<void> {
    if (!this.timer) return;
    clearInterval(this.timer);
    await this.saving;
    await this.processes.remove(this.id).catch(() => {});
  }
}
