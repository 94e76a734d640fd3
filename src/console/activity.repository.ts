import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';
import { Settings } from '../config/index.js';
import { Database } from '../database/index.js';
import type { ActivityStep, MinuteCount } from './overview.types.js';

/**
 * Stores how many attempts and outbound calls all processes had in each minute. The counts stay after
 * the tasks are removed.
 */
@Injectable()
export class ActivityRepository {
  private readonly prefix: string;

  constructor(
    private readonly database: Database,
    settings: Settings,
  ) {
    this.prefix = settings.TASK_PREFIX;
  }

  async add(counts: MinuteCount[]): Promise<void> {
    const upsert = this.database.db
      .insertInto('console_activity')
      .values(counts.map((count) => ({ ...count, prefix: this.prefix })))
      .onConflict((conflict) =>
        conflict
          .columns(['prefix', 'minute', 'client', 'outcome'])
          .doUpdateSet({ count: sql`console_activity.count + excluded.count` }),
      );
    // All processes add to the same rows. If the database's default isolation level were stricter,
    // concurrent additions would fail.
    await this.database.readCommitted(() => upsert.execute());
  }

  /**
   * The attempts in each of the last `steps` periods of `stepMs`, oldest first. The last period has
   * not ended yet.
   */
  async attempts(stepMs: number, steps: number): Promise<ActivityStep[]> {
    const last = Math.floor(Date.now() / stepMs) * stepMs;
    const first = last - (steps - 1) * stepMs;
    const step = sql`${`${stepMs} milliseconds`}::interval`;
    const sumOf = (outcome: string): unknown =>
      sql`coalesce(sum(count) filter (where outcome = ${outcome}), 0)::float8`;
    const { rows } = await sql<ActivityStep>`
      select at, ${sumOf('succeeded')} as succeeded, ${sumOf('retried')} as retried, ${sumOf('failed')} as failed
      from generate_series(${new Date(first)}::timestamptz, ${new Date(last)}::timestamptz, ${step}) as at
      left join console_activity
        on prefix = ${this.prefix} and client = '' and minute >= at and minute < at + ${step}
      group by at order by at`.execute(this.database.db);
    return rows;
  }

  callsSince(time: Date): Promise<Omit<MinuteCount, 'minute'>[]> {
    return this.database.db
      .selectFrom('console_activity')
      .select([
        'client',
        'outcome',
        sql<number>`sum(count)::float8`.as('count'),
      ])
      .where('prefix', '=', this.prefix)
      .where('minute', '>=', time)
      .where('client', '<>', '')
      .groupBy(['client', 'outcome'])
      .execute();
  }

  async removeBefore(time: Date): Promise<void> {
    await this.database.db
      .deleteFrom('console_activity')
      .where('minute', '<', time)
      .execute();
  }
}
