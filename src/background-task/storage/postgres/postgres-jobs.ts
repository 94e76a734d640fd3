import { setImmediate } from 'node:timers/promises';
import type { Place } from '../../task-life.js';
import { type NewJob, type RunRecord, type TaskJob } from '../envelope.js';
import {
  Jobs,
  type Amendment,
  type EndPlace,
  type PlacedJob,
  type Location,
  type ScanFilter,
  type ScannedJob,
} from '../jobs.js';
import { answered } from '../outage.js';
import { scanSql, type ScanSource } from '../scan-sql.js';
import type { TaskDatabase } from '../task-database.js';

const SCAN_PAGE = 2000;
const SCAN_SOURCE: ScanSource = {
  createdAt: 'added_at_ms',
  error: 'failed_reason',
  caller: `data ->> 'caller'`,
  payload: `data ->> 'payload'`,
};
const ROUND = `coalesce((data ->> 'round')::int, 0)`;

/** Jobs as rows of BullMQ's table. Every statement joins the surrounding transaction. */
export class PostgresJobs extends Jobs {
  constructor(
    private readonly database: TaskDatabase,
    private readonly schema: string,
  ) {
    super();
  }

  /** BullMQ's own function would also trim the queue's events, which makes transactions at a stricter isolation level conflict. */
  async add(queue: string, jobs: NewJob[]): Promise<void> {
    const { schema } = this;
    await this.database.query(
      `with added as (
         insert into ${schema}.job (queue, id, seq, name, state, data, opts, priority, delay_ms,
                                    max_attempts, added_at_ms, process_at_ms)
         select $1, "jobId", nextval('${schema}.job_seq'), name,
                (case when delay > 0 then 'delayed' else 'waiting' end)::${schema}.job_state,
                data, opts, priority, delay, 0, timestamp, timestamp + nullif(delay, 0)
           from jsonb_to_recordset($2) as new(name text, data jsonb, opts jsonb),
                jsonb_to_record(opts) as o("jobId" text, timestamp bigint, delay bigint, priority int)
         on conflict do nothing)
       select pg_notify('bullmq_jobs', $1)`,
      [queue, JSON.stringify(jobs)],
      { prepare: true },
    );
  }

  protected async readPage(queue: string, ids: string[]): Promise<PlacedJob[]> {
    const rows = await this.query<PlacedJob>(
      `select id, queue as "queueName", state as place, name, data, opts, priority, progress,
              added_at_ms::float8 as timestamp, attempts_made as "attemptsMade",
              processed_at_ms::float8 as "processedOn", finished_at_ms::float8 as "finishedOn",
              return_value as returnvalue, failed_reason as "failedReason"
         from ${this.schema}.job where queue = $1 and id = any($2)`,
      [queue, ids],
    );
    return rows.map((row) => ({
      ...row,
      processedOn: row.processedOn ?? undefined,
      finishedOn: row.finishedOn ?? undefined,
      failedReason: row.failedReason ?? undefined,
    }));
  }

  protected locatePage(queue: string, ids: string[]): Promise<Location[]> {
    return this.query(
      `select id, state as place, ${ROUND} as round, data ? 'followed' as followed
         from ${this.schema}.job where queue = $1 and id = any($2)`,
      [queue, ids],
    );
  }

  protected async amendPage(
    queue: string,
    ids: string[],
    { flags, from, to }: Amendment,
  ): Promise<string[]> {
    const { schema } = this;
    const [move, value] =
      to.place === 'failed'
        ? [`failed_reason = $7, finished_at_ms = ${Date.now()}`, to.error]
        : [
            `seq = nextval('${schema}.job_seq'), finished_at_ms = null,
             attempts_made = case when $7 then 0 else attempts_made end,
             stalled_count = case when $7 then 0 else stalled_count end,
             failed_reason = case when $7 then null else failed_reason end`,
            to.afresh ?? false,
          ];
    const flagged = `data = jsonb_strip_nulls(data || $3)`;
    const rows = await this.query<{ id: string }>(
      `with found as (
         select id, state::text = any($5) as moves from ${schema}.job
          where queue = $1 and id = any($2) and ($4::int is null or ${ROUND} < $4)
          order by id for no key update),
       stayed as (
         update ${schema}.job set ${flagged}
          where queue = $1 and id = any(array(select id from found where not moves))),
       moved as (
         update ${schema}.job
            set ${flagged}, state = $6::text::${schema}.job_state, process_at_ms = null, delay_ms = 0, ${move}
          where queue = $1 and id = any(array(select id from found where moves))
         returning id)
       select id, pg_notify('bullmq_jobs', $1),
              ${schema}.publish_event($1, $6, jsonb_build_object('jobId', id))
         from moved`,
      [queue, ids, flags, flags.round, from, to.place, value],
    );
    return rows.map(({ id }) => id);
  }

  async saveRecord(
    { queueName, id, token }: TaskJob,
    record: RunRecord,
  ): Promise<boolean> {
    const saved = await this.query(
      `update ${this.schema}.job set progress = $4 where queue = $1 and id = $2 and lock_token = $3
       returning ${this.schema}.publish_event($1, 'progress', jsonb_build_object('jobId', id, 'data', progress::text))`,
      [queueName, id, token, JSON.stringify(record)],
    );
    return saved.length > 0;
  }

  async endedSince(
    queue: string,
    time: number,
    limit: number,
  ): Promise<string[]> {
    const latest = (place: Place): string =>
      `array(select id from ${this.schema}.job
              where queue = $1 and state = '${place}' and finished_at_ms >= $2
              order by finished_at_ms desc limit $3)`;
    const [{ ids }] = await this.query<{ ids: string[] }>(
      `select to_json(${latest('completed')} || ${latest('failed')}) as ids`,
      [queue, time, limit],
    );
    return ids;
  }

  async endedUntil(
    queue: string,
    place: EndPlace,
    time: number,
    { skip, take }: { skip: number; take: number },
  ): Promise<string[]> {
    const rows = await this.database.query<{ id: string }>(
      `select id from ${this.schema}.job where queue = $1 and state = '${place}' and finished_at_ms <= $2
        order by finished_at_ms offset $3 limit $4`,
      [queue, time, skip, take],
    );
    return rows.map(({ id }) => id);
  }

  /** The state is compared as text, so that the planner finds the rows by their ids and not among all the ended jobs. */
  async removeEnded(
    queue: string,
    place: EndPlace,
    time: number,
    ids: string[],
  ): Promise<string[]> {
    const removed = await this.database.query<{ id: string }>(
      `delete from ${this.schema}.job where queue = $1 and id = any(array(
         select id from ${this.schema}.job
          where queue = $1 and id = any($2) and state::text = $3 and finished_at_ms <= $4 for update skip locked))
       returning id`,
      [queue, ids, place, time],
    );
    return removed.map(({ id }) => id);
  }

  async removeEvents(queue: string, ids: string[]): Promise<void> {
    await this.database.query(
      `delete from ${this.schema}.event where queue = $1 and data ->> 'jobId' = any($2)`,
      [queue, ids],
    );
  }

  /** One statement, so that it sees each job once. The places are literals, so that the planner can use their partial indexes. */
  async *scan(
    queue: string,
    places: Place[],
    filter: ScanFilter,
  ): AsyncIterable<ScannedJob[]> {
    const { columns, where, values } = scanSql(filter, SCAN_SOURCE, 2);
    const jobs = await this.database.query<ScannedJob>(
      `select id, name, state as place, added_at_ms::float8 as "createdAt", finished_at_ms::float8 as "finishedAt",
              case when state <> 'completed' then data -> 'cancel' end as cancel, ${columns}
         from ${this.schema}.job
        where queue = $1 and (${places.map((place) => `state = '${place}'`).join(' or ')}) and ${where}`,
      [queue, ...values],
    );
    // Running tasks get the thread between the pages.
    for (let from = 0; from < jobs.length; from += SCAN_PAGE)
      yield await setImmediate(jobs.slice(from, from + SCAN_PAGE));
  }

  async dueAt(queue: string, id: string): Promise<number> {
    const [job] = await this.query<{ at: number | null }>(
      `select process_at_ms::float8 as at from ${this.schema}.job where queue = $1 and id = $2`,
      [queue, id],
    );
    return job?.at ?? Date.now();
  }

  /** BullMQ's own count reads every job of the queue. This reads only the index of one place. */
  async count(queue: string, place: Place): Promise<number> {
    const [{ count }] = await this.query<{ count: number }>(
      `select count(*)::int from ${this.schema}.job where queue = $1 and state = $2`,
      [queue, place],
    );
    return count;
  }

  async queues(): Promise<string[]> {
    const rows = await this.query<{ queue: string }>(
      `select distinct queue from ${this.schema}.meta`,
    );
    return rows.map(({ queue }) => queue);
  }

  private query<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    return answered(this.database.query(text, values));
  }
}
