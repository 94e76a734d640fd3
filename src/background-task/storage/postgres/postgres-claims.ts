import {
  Claims,
  unserved,
  type ClaimOptions,
  type ExchangeReply,
  type SlotRequest,
} from '../claims.js';
import type { FleetLocks } from '../fleet-locks.service.js';
import type { TaskDatabase } from '../task-database.js';
import { exchangeStatement } from './exchange-statement.js';
import { rethrowAsPassing } from './postgres-queue.js';

const PROMOTE_AT_ONCE = 500;
const KEPT_EVENTS = 10_000;

type Reply = ExchangeReply & { hasLimits: boolean };

/** An exchange on PostgreSQL is one statement and one commit. */
export class PostgresClaims extends Claims {
  /** `nextDue` and `hasLimits` are the values in the server's last reply. */
  private nextDue = 0;
  private hasLimits: boolean;
  private eventsSinceTrim = 0;
  private readonly statement: string;

  constructor(
    private readonly database: TaskDatabase,
    private readonly locks: FleetLocks,
    private readonly schema: string,
    private readonly queue: string,
    private readonly options: ClaimOptions,
  ) {
    super(options);
    this.hasLimits = options.limiter !== undefined;
    this.statement = exchangeStatement(schema);
  }

  async wakeWorkers(): Promise<void> {
    await this.database.query(`select pg_notify('bullmq_jobs', $1)`, [
      this.queue,
    ]);
  }

  protected exchange(requests: SlotRequest[]): Promise<ExchangeReply> {
    return this.serve(requests).catch(rethrowAsPassing);
  }

  /** A second statement follows if the first has found that delayed jobs are due, or that the queue's limits need their locks. */
  private async serve(requests: SlotRequest[]): Promise<ExchangeReply> {
    if (this.hasDueJobs()) await this.promote();
    const hadLimits = this.hasLimits;
    const first = await this.send(requests);
    const mayHaveMore =
      first.limitedMs === 0 &&
      (this.hasDueJobs() || this.hasLimits !== hadLimits);
    const idle = mayHaveMore ? unserved(requests, first) : [];
    if (idle.length === 0) return first;

    // What the first statement has recorded and claimed must reach the worker, even if the second fails.
    const second = await this.promote()
      .then(() => this.send(idle.map(({ token }) => ({ token, next: true }))))
      .catch(() => ({ ...first, jobs: [] }));
    const { done, followed } = first;
    return { ...second, done, followed, jobs: [...first.jobs, ...second.jobs] };
  }

  private hasDueJobs(): boolean {
    return this.nextDue > 0 && this.nextDue <= Date.now();
  }

  private async send(requests: SlotRequest[]): Promise<Reply> {
    const { queue, hasLimits } = this;
    const { lockDuration, limiter } = this.options;
    const ask = async (): Promise<Reply> => {
      const values = [
        queue,
        JSON.stringify(requests),
        Date.now(),
        lockDuration,
        limiter?.max,
        limiter?.duration,
        hasLimits,
      ];
      const [{ reply }] = await this.database.query<{ reply: Reply }>(
        this.statement,
        values,
        { prepare: true },
      );
      return reply;
    };
    // The locks are taken in an earlier statement, so that the claim sees what their last holder has committed.
    const locks = [`bullmq:concurrency:${queue}`, `bullmq:limiter:${queue}`];
    const reply = await (hasLimits ? this.locks.hold(locks, ask) : ask());
    this.hasLimits = reply.hasLimits;
    this.nextDue = reply.nextDue;
    this.eventsSinceTrim += reply.done.length + reply.jobs.length;
    if (this.eventsSinceTrim >= KEPT_EVENTS / 4)
      this.trimEvents().catch(() => {});
    return reply;
  }

  /** Moves a page of the delayed jobs that are due to the back of the line. So work starts at once, however many are due. */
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

  /** BullMQ trims the events as it publishes them, but the exchange inserts its events directly. */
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
