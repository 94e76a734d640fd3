import { Injectable } from '@nestjs/common';
import pg from 'pg';
import {
  SharedLimitStore,
  type LimitAnswer,
  type LimitReport,
} from '../../common/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import { Database } from '../database.service.js';
import { createPool } from '../pool.js';

const TIMEOUT_MS = 2000;
const SWEEP_EVERY_MS = 60_000;

/**
 * Counts shared rate limits in the table `shared_limits`. A turn is the permission to send one
 * request. Each process reports the turns that it holds under a limit, and is granted more while
 * the total of all processes is below the limit's `max`.
 *
 * The store has one connection of its own, opened at the first use. So it never joins a caller's
 * transaction, and it still works when every connection of the application's pool is held by a
 * transaction that waits for an HTTP call.
 */
@Injectable()
export class PostgresLimitStore extends SharedLimitStore {
  private readonly pool: pg.Pool;
  private sweepAt = 0;

  constructor(database: Database, lifetime: ApplicationLifetime) {
    super();
    this.pool = createPool({
      connectionString: database.url,
      max: 1,
      connectionTimeoutMillis: TIMEOUT_MS,
      query_timeout: TIMEOUT_MS,
    });
    lifetime.onShutdown('close', () => this.pool.end());
  }

  /**
   * Records the reports and grants turns. All statements are sent as one query string, which
   * PostgreSQL runs as one transaction without waiting for this process. A process that freezes
   * therefore holds no lock. A query with several statements cannot have parameters, so the reports
   * are written into it as an escaped literal.
   */
  async exchange(reports: LimitReport[]): Promise<LimitAnswer[]> {
    const json = pg.escapeLiteral(
      JSON.stringify(reports.map((report, place) => ({ ...report, place }))),
    );
    const statements = [...SETTINGS, lockKeys(json), recordAndGrant(json)];
    const answerAt = statements.length - 1;
    if (performance.now() >= this.sweepAt) {
      this.sweepAt = performance.now() + SWEEP_EVERY_MS;
      statements.push(SWEEP);
    }
    // For several statements, pg gives an array of results.
    const results = [await this.pool.query(statements.join(';'))].flat();
    return results[answerAt].rows;
  }
}

const SETTINGS = [
  // The count must see what the previous holder of the lock wrote, whatever the database's default.
  'set transaction isolation level read committed',
  // Avoid a disk write for each call. The price is that a crash of PostgreSQL may forget the latest
  // turns.
  'set local synchronous_commit = off',
  `set local statement_timeout = ${TIMEOUT_MS}`,
  'set local jit = off',
];

/** Every process locks in the same order, so that two of them cannot deadlock. */
function lockKeys(json: string): string {
  return `
    select pg_advisory_xact_lock(hashtext('shared_limits'), lock)
    from (
      select distinct hashtext(key) as lock
      from jsonb_to_recordset(${json}) as report (key text)
      order by lock
    ) as locks`;
}

function recordAndGrant(json: string): string {
  const ageMs =
    '(extract(epoch from now() - other.reported_at) * 1000)::float8';
  const ofOthers = 'other.key = report.key and other.holder <> report.holder';
  return `
    with answer as (
      select report.*, turns.taken, turns.first_free_ms, pause.longest_pause_ms,
        case when pause.longest_pause_ms > 0 then 0
             else greatest(0, least(wanted, max - turns.taken)) end::int as granted
      from jsonb_to_recordset(${json}) as report (
        place int, key text, holder uuid, max int, counts int[], "freeInMs" float8[],
        wanted int, "grantMs" float8, "pauseMs" float8
      ),
      lateral (
        select coalesce(sum(count), 0) as taken, min(ms) as first_free_ms
        from (
          select * from unnest(report.counts, report."freeInMs")
          union all
          select turn.count, turn.ms - ${ageMs}
          from shared_limits as other, unnest(other.counts, other.free_in_ms) as turn (count, ms)
          where ${ofOthers}
        ) as turn (count, ms)
        where count > 0 and ms > 0
      ) as turns,
      lateral (
        select greatest(report."pauseMs", max(other.pause_ms - ${ageMs}) filter (where other.pause_ms > 0))
          as longest_pause_ms
        from shared_limits as other where ${ofOthers}
      ) as pause
    ),
    recorded as (
      insert into shared_limits (key, holder, reported_at, counts, free_in_ms, pause_ms, expires_at)
      select key, holder, now(), counts || granted, "freeInMs" || "grantMs", "pauseMs",
        now() + interval '1 millisecond' * greatest("grantMs", "pauseMs")
      from answer
      on conflict (key, holder) do update set
        reported_at = excluded.reported_at, counts = excluded.counts, free_in_ms = excluded.free_in_ms,
        pause_ms = excluded.pause_ms, expires_at = excluded.expires_at
    )
    select granted, longest_pause_ms as "pauseMs",
      case when taken + granted < max then 0 else coalesce(first_free_ms, "grantMs") end as "nextInMs"
    from answer order by place`;
}

/** Deletes the rows of limits that are no longer used. It waits for no row, so it cannot deadlock. */
const SWEEP = `
  delete from shared_limits where (key, holder) in (
    select key, holder from shared_limits where expires_at < now() for update skip locked
  )`;
