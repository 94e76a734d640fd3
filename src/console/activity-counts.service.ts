import { Injectable } from '@nestjs/common';
import { TaskMonitor } from '../background-task/index.js';
import { CallObserver, Tally } from '../observability/index.js';
import { ApplicationLifetime } from '../scope/index.js';
import { ActivityRepository } from './activity.repository.js';
import type { MinuteCount } from './overview.types.js';

const MINUTE_MS = 60_000;
const RETENTION_MS = 25 * 60 * MINUTE_MS;

/** Counts this process's attempts and calls by the minute. */
@Injectable()
export class ActivityCounts extends Tally<MinuteCount> {
  constructor(
    repository: ActivityRepository,
    tasks: TaskMonitor,
    { calls }: CallObserver,
    lifetime: ApplicationLifetime,
  ) {
    super("the console's counts", repository, RETENTION_MS, lifetime);
    tasks.attempts.subscribe(({ outcome }) => this.add('', outcome));
    calls.subscribe(({ client, statusClass }) => this.add(client, statusClass));
  }

  private add(client: string, outcome: string): void {
    const minute = Math.floor(Date.now() / MINUTE_MS);
    this.count(`${minute}\n${client}\n${outcome}`, () => ({
      minute: new Date(minute * MINUTE_MS),
      client,
      outcome,
    }));
  }
}
