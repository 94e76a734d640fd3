import {
  Claims,
  unserved,
  type ClaimOptions,
  type Request,
  type Round,
} from '../claims.js';
import type { TaskDatabase } from '../task-database.js';
import { rethrowAsPassing, SERVER_MS } from './postgres-queue.js';

const PROMOTE_AT_ONCE = 500;
const KEPT_EVENTS = 10_000;

/** One statement and one commit. */
export class PostgresClaims extends Claims {
  private nextDue = 0;
  private hasLimits: boolean;
  private eventsSinceTrim = 0;
  private readonly statement: string;

  constructor(
    private readonly database: TaskDatabase,
    private readonly schema: string,
    private readonly queue: string,
    private readonly options: ClaimOptions,
  ) {
    super(options);
    this.hasLimits = options.limiter !== undefined;
    this.statement = exchangeStatement(schema);
  }

  protected exchange(requests: Request[]): Promise<Round> {
    return this.serve(requests).catch(rethrowAsPassing);
  }

  private async serve(requests: Request[]): Promise<Round> {
    if (this.isDue()) await this.promote();
    const wasLimited = this.hasLimits;
    const round = await this.send(requests);
    const mayHaveMore =
      round.limitedMs === 0 && (this.isDue() || this.hasLimits !== wasLimited);
    const rest = mayHaveMore ? unserved(requests, round) : [];
    if (rest.length === 0) return round;

    // What was recorded and claimed must reach the worker, however this goes.
    const more = await this.promote()
      .then(() => this.send(rest.map(({ token }) => ({ token, next: true }))))
      .catch(() => ({ ...round, jobs: [] }));
    return { ...more, done: round.done, jobs: [...round.jobs, ...more.jobs] };
  }

  private isDue(): boolean {
    return this.nextDue > 0 && this.nextDue <= Date.now();
  }

  private async send(requests: Request[]): Promise<Round> {
    const { queue, hasLimits } = this;
    const { lockDuration, limiter } = this.options;
    const ask = async (): Promise<Round & { hasLimits: boolean }> => {
      const values = [
        queue,
        JSON.stringify(requests),
        Date.now(),
        lockDuration,
        limiter?.max,
        limiter?.duration,
        hasLimits,
      ];
      const [{ round }] = await this.database.query<{
        round: Round & { hasLimits: boolean };
      }>(this.statement, values, { prepare: true });
      return round;
    };
    // A limit needs its lock first, and then a statement that sees what the last holder did.
    const locks = [`bullmq:concurrency:${queue}`, `bullmq:limiter:${queue}`];
    const round = await (hasLimits
      ? this.database.exclusively(locks, ask)
      : ask());
    this.hasLimits = round.hasLimits;
    this.nextDue = round.nextDue;
    this.eventsSinceTrim += round.done.length + round.jobs.length;
    if (this.eventsSinceTrim >= KEPT_EVENTS / 4)
      this.trimEvents().catch(() => {});
    return round;
  }

  /** A page at a time, so that work starts at once however many fall due together. They join the back of the line. */
  private async promote(): Promise<void> {
    const { schema } = this;
    await this.database.query(
      `with due as materialized (
         select id, nextval('${schema}.job_seq') as seq from (
           select id, process_at_ms, seq from ${schema}.job where queue = $1 and state = 'delayed' and process_at_ms <= $2
            order by process_at_ms limit ${PROMOTE_AT_ONCE} for update skip locked) as page
          order by page.process_at_ms, page.seq)
       update ${schema}.job set state = 'waiting', delay_ms = 0, seq = (select seq from due where due.id = job.id)
        where queue = $1 and id = any(array(select id from due))
       returning pg_notify('bullmq_jobs', $1)`,
      [this.queue, Date.now()],
      { prepare: true },
    );
  }

  private async trimEvents(): Promise<void> {
    this.eventsSinceTrim = 0;
    await this.database.query(
      `delete from ${this.schema}.event
        where queue = $1 and id <= (select max(id) - ${KEPT_EVENTS} from ${this.schema}.event where queue = $1)
          and (select pg_try_advisory_xact_lock(hashtext('bullmq:evtrim:' || $1)))`,
      [this.queue],
    );
  }
}

/**
 * `$1` queue, `$2` requests, `$3` the worker's time, `$4` lock, `$5` and `$6` rate limit, `$7` whether the limits are locked.
 * `put_back` compares its state as text, so that the row is found by its id and not among all the delayed.
 */
function exchangeStatement(schema: string): string {
  return `
    with request as (
      select * from json_to_recordset($2) as request(token text, id text, result text, next boolean)),
    done as (
      update ${schema}.job
         set state = 'completed', finished_at_ms = $3, attempts_made = attempts_made + 1, lock_token = null, locked_until_ms = null,
             return_value = (select to_jsonb(result) from request where request.id = job.id and request.token = job.lock_token)
       where queue = $1 and id = any(array(select id from request)) and (id, lock_token) in (select id, token from request)
      returning id, return_value),
    slot as (
      select token, row_number() over () as n from request where next and (id is null or id in (select id from done))),
    setting as (
      select bool_or(field = 'paused' and value = '1') as paused,
             max(value) filter (where field = 'concurrency')::int as concurrency,
             coalesce(max(value) filter (where field = 'max')::int, $5) as max,
             coalesce($6, max(value) filter (where field = 'duration')::bigint) as duration
        from ${schema}.meta where queue = $1),
    spent as (
      select coalesce(max(points), 0) as points, max(expire_at_ms) as until
        from ${schema}.rate_limit where queue = $1 and expire_at_ms > ${SERVER_MS}),
    room as (
      select coalesce(concurrency, max) is not null as has_limits,
             case when paused or (coalesce(concurrency, max) is not null and not $7) then 0 else greatest(0, least(
               (select count(*) from slot), max - points,
               case when concurrency is not null then concurrency + (select count(*) from done)
                 - (select count(*) from ${schema}.job where queue = $1 and state = 'active') end)) end as size
        from setting, spent),
    line as (
      select id from ${schema}.job where queue = $1 and state = 'waiting'
       order by priority, seq limit (select size from room) for update skip locked),
    put_back as (
      select id from ${schema}.job
       where not exists (select from line) and (select size from room) > 0 and queue = $1
         and id = (select id from ${schema}.job where queue = $1 and state = 'delayed' order by process_at_ms limit 1)
         and state::text = 'delayed' and attempts_started > 0 and data ->> 'v' = '2'
         and attempts_started > coalesce((data ->> 'look')::int, 0) for update skip locked),
    next as (
      select id, row_number() over () as n from (table line union all table put_back) as found),
    taken as (
      update ${schema}.job
         set state = 'active', delay_ms = 0, processed_at_ms = $3, attempts_started = attempts_started + 1, stalled_marked = false,
             locked_until_ms = ${SERVER_MS} + $4, lock_token = (select token from next join slot using (n) where next.id = job.id)
       where queue = $1 and id = any(array(select id from next))
      returning lock_token as token, id, name, data::text, opts, progress, priority, delay_ms as delay,
                added_at_ms as timestamp, processed_at_ms as "processedOn", attempts_made as "attemptsMade",
                attempts_started as "attemptsStarted", stalled_count as "stalledCounter", stacktrace::text,
                failed_reason as "failedReason", deferred_failure as "deferredFailure", scheduler_id as "repeatJobKey"),
    spend as (
      insert into ${schema}.rate_limit (queue, points, expire_at_ms)
      select $1, points + (select count(*) from taken), coalesce(until, ${SERVER_MS} + duration)
        from setting, spent where max is not null and duration is not null and exists (select from taken)
      on conflict (queue) do update set points = excluded.points, expire_at_ms = excluded.expire_at_ms),
    event as (
      insert into ${schema}.event (queue, event, data, created_at_ms)
      select $1, 'completed', jsonb_build_object('jobId', id, 'returnvalue', return_value::text, 'prev', 'active'), $3 from done
      union all
      select $1, 'active', jsonb_build_object('jobId', id, 'prev', 'waiting'), $3 from taken)
    select json_build_object(
             'done', array(select id from done),
             'jobs', array(select to_json(taken) from taken join next using (id) order by n),
             'hasLimits', has_limits,
             'limitedMs', (select case when points >= max then until - ${SERVER_MS} else 0 end from setting, spent),
             'nextDue', coalesce((select min(process_at_ms) from ${schema}.job where queue = $1 and state = 'delayed'), 0)) as round,
           (select pg_notify('bullmq_events', $1) where exists (select from done) or exists (select from taken))
      from room`;
}
