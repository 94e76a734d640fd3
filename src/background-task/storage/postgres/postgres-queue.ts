import {
  ConnectionClosedError,
  PostgresConnection,
  PostgresQueueBackend,
  type PostgresConnectionOptions,
  type QueueBaseOptions,
  type WorkerOptions,
} from 'bullmq';
import { setTimeout as delay } from 'node:timers/promises';
import { causeOf, codeOf, messageOf } from '../../../common/index.js';
import { isOutage } from '../../../database/index.js';
import { QueueUnavailableError } from '../../task.errors.js';
import type { TaskDatabase } from '../task-database.js';

/** The server's time. Locks go by it, so that a worker whose clock is ahead takes no job from another worker. */
export const SERVER_MS = `(extract(epoch from statement_timestamp()) * 1000)::bigint`;

/** How often an idle worker asks for work when it gets no notifications, as behind a pooler. */
const POLL_MS = 100;
/** A deadlock, and a plan that a newer replica's migration has outdated. */
const PASSING_CODES = ['40P01', '0A000'];

type Base = PostgresQueueBackend;
type Options = QueueBaseOptions<PostgresConnectionOptions> &
  Pick<WorkerOptions, 'lockDuration' | 'stalledInterval'>;

/** Turns an error that will pass into `ConnectionClosedError`, the only kind after which BullMQ tries again. */
export function rethrowAsPassing(error: unknown): never {
  throw error instanceof QueueUnavailableError ||
    isOutage(error) ||
    PASSING_CODES.includes(codeOf(error) ?? '')
    ? new ConnectionClosedError(messageOf(causeOf(error)))
    : error;
}

/** Start-up has checked the schema. BullMQ would check it again for each queue, and would remember a failed check for good. */
class CheckedConnection extends PostgresConnection {
  override async waitUntilReady(): Promise<void> {}
}

/** BullMQ's view of one queue in PostgreSQL, with other statements where its own do not scale. */
export class PostgresQueue extends PostgresQueueBackend {
  constructor(
    private readonly database: TaskDatabase,
    private readonly ownSchema: string,
    name: string,
    private readonly options: Options,
  ) {
    // BullMQ lists a queue's workers by the names of their sessions.
    const sessionName =
      options.lockDuration && !database.pooled ? name : undefined;
    super(
      new CheckedConnection(options.connection),
      name,
      options,
      true,
      sessionName,
    );
  }

  /** BullMQ's own statement would also check the lock's expiry, by the worker's clock. */
  override async moveJobFromActiveToWait(
    id: string,
    token = '0',
  ): Promise<number> {
    await this.ownQuery(
      `select ${this.ownSchema}.move_active_to_wait($1, $2, $3, 0)`,
      [id, token],
    );
    return 0;
  }

  override async waitForJob(seconds: number): ReturnType<Base['waitForJob']> {
    const poll = (): Promise<null> =>
      delay(Math.min(seconds * 1000, POLL_MS), null);
    // BullMQ claims nothing after a failed wait, so a worker that cannot listen would stop for good.
    return this.database.pooled
      ? poll()
      : super.waitForJob(seconds).catch(poll);
  }

  /** Resolves with the ids of the jobs whose locks are lost. */
  override async extendLocks(
    ids: string[],
    tokens: string[],
    durationMs: number,
  ): Promise<string[]> {
    const kept = await this.ownQuery(
      `update ${this.ownSchema}.job set locked_until_ms = ${SERVER_MS} + $4, stalled_marked = false
        where queue = $1 and id = any(array(
          select id from ${this.ownSchema}.job
           where queue = $1 and id = any($2) and (id, lock_token) in (select * from unnest($2::text[], $3::text[]))
           order by id for no key update))
       returning id`,
      [ids, tokens, durationMs],
    );
    return ids.filter((id) => !kept.includes(id));
  }

  /** The stall check, which queues the jobs of dead workers again. It must find a lock expired twice, so that
   * a live worker has time to record its outcome after an outage. `turn` lets one worker check per interval. */
  override moveStalledJobsToWait(): Promise<string[]> {
    const { ownSchema: schema } = this;
    return this.ownQuery(
      `with turn as (
         insert into ${schema}.meta as last (queue, field, value) values ($1, 'stalled-check', ${SERVER_MS})
         on conflict (queue, field) do update set value = excluded.value
          where abs(excluded.value::bigint - last.value::bigint) >= $2 returning 1),
       expired as (
         select id, stalled_marked from ${schema}.job
          where queue = $1 and state = 'active' and locked_until_ms < ${SERVER_MS} and exists (select from turn)
            for update skip locked),
       marked as (
         update ${schema}.job set stalled_marked = true
          where queue = $1 and id = any(array(select id from expired where not stalled_marked)))
       update ${schema}.job
          set state = 'waiting', lock_token = null, locked_until_ms = null, stalled_marked = false, stalled_count = stalled_count + 1
        where queue = $1 and id = any(array(select id from expired where stalled_marked))
       returning id, pg_notify('bullmq_jobs', $1), ${schema}.publish_event($1, 'stalled', jsonb_build_object('jobId', id))`,
      [Math.floor((this.options.stalledInterval ?? 0) * 0.9)],
    );
  }

  /** `$1` is the queue. Resolves with the ids that the statement gives. */
  private async ownQuery(text: string, values: unknown[]): Promise<string[]> {
    const rows = await this.database
      .query<{ id: string }>(text, [this.queueName, ...values])
      .catch(rethrowAsPassing);
    return rows.map(({ id }) => id);
  }
}
