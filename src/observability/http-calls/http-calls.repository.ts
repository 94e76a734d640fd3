import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';
import { toPage, type Page } from '../../common/index.js';
import { Database, type Tables } from '../../database/index.js';
import type { CallCount, CallCountQuery } from './http-calls.dto.js';

const KIND = ['client', 'host', 'method', 'route', 'statusClass'] as const;

export type HourlyCount = Tables['http_calls'];

/** The stored call counts: one row for each kind of call and hour, shared by all processes. */
@Injectable()
export class HttpCallsRepository {
  constructor(private readonly database: Database) {}

  async add(counts: HourlyCount[]): Promise<void> {
    const upsert = this.database.db
      .insertInto('http_calls')
      .values(counts)
      .onConflict((conflict) =>
        conflict
          .columns(['hour', ...KIND])
          .doUpdateSet({ count: sql`http_calls.count + excluded.count` }),
      );
    // All processes add to the same rows. If the database's default isolation level were stricter,
    // concurrent additions would fail.
    await this.database.readCommitted(() => upsert.execute());
  }

  async list(query: CallCountQuery): Promise<Page<CallCount>> {
    const { db } = this.database;
    const counts = db
      .selectFrom('http_calls')
      .select([
        sql<Date>`date_trunc(${query.per}, hour, 'UTC')`.as('period'),
        ...KIND,
        sql<number>`sum(count)::float8`.as('count'),
      ])
      .groupBy(['period', ...KIND]);
    const rows = await counts
      .orderBy('period', 'desc')
      .orderBy(sql.join(KIND.map((column) => sql.ref(column))))
      .offset(query.skip)
      .limit(query.take)
      .execute();
    const { total } = await db
      .selectFrom(counts.as('counts'))
      .select(({ fn }) => fn.countAll().as('total'))
      .executeTakeFirstOrThrow();
    return toPage(rows, Number(total), query);
  }

  async removeBefore(time: Date): Promise<void> {
    await this.database.db
      .deleteFrom('http_calls')
      .where('hour', '<', time)
      .execute();
  }
}
