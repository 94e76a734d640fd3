import { Injectable } from '@nestjs/common';
import { Transaction } from '../../database/index.js';
import { TaskSettings } from '../background-task.options.js';
import type { Loop } from '../loop.js';
import type { NewJob } from './envelope.js';
import { FleetLocks } from './fleet-locks.service.js';
import { answered, inTime } from './outage.js';
import { PAGE_BYTES, sizeOfJob, toQueuePages } from './pages.js';
import { LOCKED_ROWS_REST_MS, Poller } from './poller.service.js';
import { QueueBackend } from './queue-backend.js';
import { literal } from './sql-literal.js';
import { TaskDatabase } from './task-database.js';

const PAGE_SIZE = 200;
const MAX_LISTED = 10_000;

/**
 * Lets a task for Redis commit with the application's data. The task is a row of `task_outbox` first,
 * and is forwarded to Redis after the commit. Any process forwards the rows that a crash or an outage
 * has left behind.
 */
@Injectable()
export class Outbox {
  /** Unset for a queue in PostgreSQL, which joins the transaction itself. */
  private readonly loop?: Loop;
  /** Applications with different prefixes share the table, so ids and queue names begin with the prefix. */
  private readonly prefix: string;
  private readonly ownRows: string;

  constructor(
    private readonly database: TaskDatabase,
    private readonly locks: FleetLocks,
    private readonly backend: QueueBackend,
    private readonly poller: Poller,
    { prefix }: TaskSettings,
  ) {
    this.prefix = prefix && `${prefix}:`;
    this.ownRows = `from task_outbox where queue ~ ${literal(`^${this.prefix}[^:]+$`)}`;
    if (backend.transactional) return;
    this.loop = poller.loop(
      'forward the outbox',
      () => this.nextRow(),
      () => this.pass(),
    );
  }

  get inUse(): boolean {
    return this.loop !== undefined;
  }

  /** Call it in a transaction. */
  async add(jobs: NewJob[]): Promise<void> {
    await this.database.query(
      `insert into task_outbox (id, queue, job)
       select * from unnest($1::text[], $2::text[], $3::text[]) on conflict do nothing`,
      [
        jobs.map(({ opts }) => this.prefix + opts.jobId),
        jobs.map(({ queue }) => this.prefix + queue),
        jobs.map((job) => JSON.stringify(job)),
      ],
    );
    if (this.loop) Transaction.current()?.afterCommit(this.loop.wake);
  }

  /** Those of these tasks that are in the outbox. */
  async find(ids: string[]): Promise<NewJob[]> {
    if (ids.length === 0) return [];
    return this.select(
      'from task_outbox where id = any($1) order by position',
      [ids.map((id) => this.prefix + id)],
    );
  }

  /** The oldest tasks in the outbox. It has more than a few only while Redis is away. */
  oldest(): Promise<NewJob[]> {
    return this.select(`${this.ownRows} order by position limit ${MAX_LISTED}`);
  }

  /**
   * Adds committed tasks to Redis now, without waiting for the rows before theirs. The loop adds them
   * again when it reaches their rows, which has no effect.
   */
  async forward(jobs: NewJob[]): Promise<void> {
    if (!this.inUse) return;
    for (const [queue, page] of toQueuePages(jobs, sizeOfJob))
      await inTime(this.backend.jobs.add(queue, page));
  }

  /** Removes the rows of tasks that were forwarded ahead of them, so that the loop does not add the tasks again. */
  async remove(ids: string[]): Promise<void> {
    if (!this.inUse) return;
    await this.database.query(`delete from task_outbox where id = any($1)`, [
      ids.map((id) => this.prefix + id),
    ]);
  }

  private nextRow(): string {
    return `select 0 ${this.ownRows} order by position limit 1`;
  }

  private async select(rest: string, values?: unknown[]): Promise<NewJob[]> {
    if (!this.inUse) return [];
    const rows = await answered(
      this.database.query<{ job: string }>(`select job ${rest}`, values),
    );
    return rows.map(({ job }) => JSON.parse(job));
  }

  /** One process forwards at a time, so that tasks keep their order. If Redis fails, the deletion rolls back. */
  private async pass(): Promise<number> {
    const restMs = await this.poller.msUntil(this.nextRow());
    if (restMs > 0) return restMs;
    return this.locks.hold(`${this.prefix}task outbox`, async () => {
      const rows = await this.database.query<{ job: string }>(
        `with page as (
           select position, sum(size) over (order by position) - size as bytes_before
             from (select position, octet_length(job) as size ${this.ownRows}
                    order by position limit ${PAGE_SIZE} for update skip locked) as oldest),
         moved as (
           delete from task_outbox where position = any(array(select position from page where bytes_before < ${PAGE_BYTES}))
           returning position, job)
         select job from moved order by position`,
      );
      await this.forward(rows.map(({ job }) => JSON.parse(job)));
      return rows.length > 0 ? 0 : LOCKED_ROWS_REST_MS;
    });
  }
}
