import { SERVER_MS } from './postgres-queue.js';

/**
 * The one statement that records a worker's successes and claims its next jobs. It gives one row, whose
 * `reply` is an `ExchangeReply` with `hasLimits` added. Its parameters are:
 *
 * - `$1` the queue, and `$2` the `SlotRequest`s as JSON
 * - `$3` the worker's time, and `$4` how long a lock lasts
 * - `$5` and `$6` the worker's rate limit: how many jobs, in how many milliseconds
 * - `$7` whether the caller holds the fleet locks of the queue's limits
 */
export function exchangeStatement(schema: string): string {
  const job = `${schema}.job`;

  const request = `select * from json_to_recordset($2) as request(token text, id text, result text, next boolean)`;

  // Completes each job that still has its slot's lock. The `any` finds the rows by their primary key.
  const done = `
    update ${job}
       set state = 'completed', finished_at_ms = $3, attempts_made = attempts_made + 1, lock_token = null, locked_until_ms = null,
           return_value = (select to_jsonb(result) from request where request.id = job.id and request.token = job.lock_token)
     where queue = $1 and id = any(array(select id from request)) and (id, lock_token) in (select id, token from request)
    returning id, return_value, data ? 'followed' as followed`;

  // Numbers the slots that want a job. A slot whose last job has lost its lock gets none.
  const slot = `
    select token, row_number() over () as n from request where next and (id is null or id in (select id from done))`;

  // The queue's pause and limits, as BullMQ stores them.
  const setting = `
    select bool_or(field = 'paused' and value = '1') as paused,
           max(value) filter (where field = 'concurrency')::int as concurrency,
           coalesce(max(value) filter (where field = 'max')::int, $5) as max,
           coalesce($6, max(value) filter (where field = 'duration')::bigint) as duration
      from ${schema}.meta where queue = $1`;

  // How much of the rate limit the present period has used, and when that period ends.
  const spent = `
    select coalesce(max(points), 0) as points, max(expire_at_ms) as until
      from ${schema}.rate_limit where queue = $1 and expire_at_ms > ${SERVER_MS}`;

  // How many jobs may be claimed. Without the locks, two workers could both take the last room of a
  // limit. So nothing is claimed then, and `has_limits` tells the worker to come back with the locks.
  // The count of active jobs does not see this statement's own changes, so `done` is added back.
  const room = `
    select coalesce(concurrency, max) is not null as has_limits,
           case when paused or (coalesce(concurrency, max) is not null and not $7) then 0 else greatest(0, least(
             (select count(*) from slot), max - points,
             case when concurrency is not null then concurrency + (select count(*) from done)
               - (select count(*) from ${job} where queue = $1 and state = 'active') end)) end as size
      from setting, spent`;

  // The first waiting jobs that no other worker is claiming, numbered as the slots are.
  const next = `
    select id, row_number() over () as n from (
      select id from ${job} where queue = $1 and state = 'waiting'
       order by priority, seq limit (select size from room) for update skip locked) as line`;

  // Locks each of those jobs for its slot, and gives it in the form that BullMQ's `Job.fromJSON` takes.
  const claimed = `
    update ${job}
       set state = 'active', delay_ms = 0, processed_at_ms = $3, attempts_started = attempts_started + 1, stalled_marked = false,
           locked_until_ms = ${SERVER_MS} + $4, lock_token = (select token from next join slot using (n) where next.id = job.id)
     where queue = $1 and id = any(array(select id from next))
    returning lock_token as token, id, name, data::text, opts, progress, priority, delay_ms as delay,
              added_at_ms as timestamp, processed_at_ms as "processedOn", attempts_made as "attemptsMade",
              attempts_started as "attemptsStarted", stalled_count as "stalledCounter", stacktrace::text,
              failed_reason as "failedReason", deferred_failure as "deferredFailure", scheduler_id as "repeatJobKey"`;

  // Counts the claims against the rate limit, and starts a new period if none is running.
  const spend = `
    insert into ${schema}.rate_limit (queue, points, expire_at_ms)
    select $1, points + (select count(*) from claimed), coalesce(until, ${SERVER_MS} + duration)
      from setting, spent where max is not null and duration is not null and exists (select from claimed)
    on conflict (queue) do update set points = excluded.points, expire_at_ms = excluded.expire_at_ms`;

  // The events that BullMQ itself would publish, for those who watch the tasks.
  const event = `
    insert into ${schema}.event (queue, event, data, created_at_ms)
    select $1, 'completed', jsonb_build_object('jobId', id, 'returnvalue', return_value::text, 'prev', 'active'), $3 from done
    union all
    select $1, 'active', jsonb_build_object('jobId', id, 'prev', 'waiting'), $3 from claimed`;

  const parts = {
    request,
    done,
    slot,
    setting,
    spent,
    room,
    next,
    claimed,
    spend,
    event,
  };
  return `
    with ${Object.entries(parts)
      .map(([name, query]) => `${name} as (${query})`)
      .join()}
    select json_build_object(
             'done', array(select id from done),
             'followed', array(select id from done where followed),
             'jobs', array(select to_json(claimed) from claimed join next using (id) order by n),
             'hasLimits', has_limits,
             'limitedMs', coalesce((select until - ${SERVER_MS} from setting, spent where points >= max), 0),
             'nextDue', coalesce((select min(process_at_ms) from ${job} where queue = $1 and state = 'delayed'), 0)) as reply,
           (select pg_notify('bullmq_events', $1) where exists (select from done) or exists (select from claimed))
      from room`;
}
