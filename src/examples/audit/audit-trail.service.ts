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

  /** Does not delay the request, and a crash may lose the entry. One that must not be lost is a task. */
  record(action: string, target: string): void {
    const at = new Date();
    this.queue.fireAndForget(AuditRepository, (entries) => {
      const { subject = null, correlationId = null } = this.caller;
      return entries.add({ at, action, target, subject, correlationId });
    });
  }

  /** `@Cron` fires in every process and skips ticks while none runs, which does no harm here. */
  @Cron(CronExpression.EVERY_DAY_AT_3AM)
  prune(): Promise<void> {
    return this.scopes.run(AuditRepository, (entries) =>
      entries.removeBefore(new Date(Date.now() - KEEP_MS)),
    );
  }
}
