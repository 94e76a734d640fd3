import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';
import { Settings } from '../config/index.js';
import { Database } from '../database/index.js';
import type { KnownProcess, ProcessReport } from './overview.types.js';

// These times come from the database's clock, so that the hosts' clocks need not agree.
const SILENT_BEFORE = sql`now() - interval '20 seconds'`;
const FORGOTTEN_BEFORE = sql`now() - interval '10 minutes'`;
const MAX_LISTED = 500;

/** Each process's latest report. */
@Injectable()
export class ProcessesRepository {
  constructor(
    private readonly database: Database,
    private readonly settings: Settings,
  ) {}

  async save(id: string, report: ProcessReport): Promise<void> {
    await sql`
      insert into console_processes (id, prefix, "seenAt", report)
      values (${id}, ${this.settings.TASK_PREFIX}, now(), ${JSON.stringify(report)})
      on conflict (id) do update set "seenAt" = now(), report = excluded.report`.execute(
      this.database.db,
    );
  }

  /** Deletes the reports of processes that have been silent for ten minutes. `list` already leaves those out. */
  async removeForgotten(): Promise<void> {
    // This reads every process's row. So at the isolation level serializable, it would conflict with their reports.
    await this.database.readCommitted(() =>
      sql`
        delete from console_processes where id in (
          select id from console_processes where "seenAt" < ${FORGOTTEN_BEFORE} for update skip locked)`.execute(
        this.database.db,
      ),
    );
  }

  async remove(id: string): Promise<void> {
    await sql`delete from console_processes where id = ${id}`.execute(
      this.database.db,
    );
  }

  /**
   * Lists live processes before silent ones. The order is stable, so that the console's rows do not
   * jump at each refresh.
   */
  async list(): Promise<KnownProcess[]> {
    const { rows } = await sql<
      Pick<KnownProcess, 'id' | 'seenAt' | 'silent'> & { report: ProcessReport }
    >`
      select id, "seenAt", "seenAt" < ${SILENT_BEFORE} as silent, report
      from console_processes where prefix = ${this.settings.TASK_PREFIX} and "seenAt" >= ${FORGOTTEN_BEFORE}
      order by silent, report->>'role' desc, report->>'host', id
      limit ${MAX_LISTED}`.execute(this.database.db);
    return rows.map(({ report, ...row }) => ({ ...report, ...row }));
  }
}
