import { Injectable } from '@nestjs/common';
import { Cron, CronExpression } from '@nestjs/schedule';
import { BackgroundTaskQueue } from 'nest-tasks-starter/background-task';
import { CurrentCaller, ScopeRunner } from 'nest-tasks-starter/scope';
import { AuditRepository } from './audit.repository.js';

const KEEP_MS = 90 * 24 * 3_600_000;

/** A singleton that uses a request-scoped repository, by giving each use a scope of its own. */
@Injectable()
export class AuditTrail {
  constructor(
    private readonly queue: BackgroundTaskQueue,
    private readonly scopes: ScopeRunner,
    private readonly caller: CurrentCaller,
  ) {}

  /**
   * Writes the entry in the background, so the request does not wait. A crash may lose the entry. To
   * rule that out, write it from a task.
   */
  record(action: string, target: string): void {
    const at = new Date();
    this.queue.fireAndForget(AuditRepository, (entries) => {
      const { subject = null, correlationId = null } = this.caller;
      return entries.add({ at, action, target, subject, correlationId });
    });
  }

  /**
   * `@Cron` fires in every process, and misses a run if no process is up at that time. Pruning
   * tolerates both, so it needs no scheduled task.
   */
  @Cron(CronExpression.EVERY_DAY_AT_3AM)
  prune(): Promise<void> {
    return this.scopes.run(AuditRepository, (entries) =>
      entries.removeBefore(new Date(Date.now() - KEEP_MS)),
    );
  }
}
