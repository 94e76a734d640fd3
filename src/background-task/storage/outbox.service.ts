import { Injectable, Logger } from '@nestjs/common';
import { Interval } from '@nestjs/schedule';
import { sql } from 'kysely';
import { messageOf } from '../../common/index.js';
import { Database, type Transaction } from '../../database/index.js';
import {
  ApplicationLifetime,
  detached,
  ScopeRunner,
} from '../../scope/index.js';
import { addBatch, toBatches } from './bulk.js';
import type { NewJob } from './envelope.js';
import { answered, QueueBackend } from './queue-backend.js';
import { TaskQueues } from './task-queues.service.js';

const SWEEP_MS = 1000;
const PAGE_SIZE = 200;
const PAGE_TIMEOUT_MS = 10_000;

/**
 * Lets a task bound for Redis commit with the data: it is a row first, and moves to Redis after the
 * commit. Whatever a crash or an outage leaves behind, any process sweeps up within a second.
 */
@Injectable()
export class Outbox {
  private readonly logger = new Logger('BackgroundTask');
  private readonly forwardSoon = (): void => void this.forward();
  private running: Promise<void> = Promise.resolve();
  private next?: Promise<void>;
  private failing = false;

  constructor(
    private readonly database: Database,
    private readonly queues: TaskQueues,
    private readonly backend: QueueBackend,
    private readonly scopes: ScopeRunner,
    private readonly lifetime: ApplicationLifetime,
  ) {
    lifetime.onShutdown('flush', () => this.running);
  }

  get inUse(): boolean {
    return !this.backend.transactionConnection;
  }

  async add(transaction: Transaction, jobs: NewJob[]): Promise<void> {
    await transaction.query(
      `insert into task_outbox (id, queue, job)
       select * from unnest($1::text[], $2::text[], $3::text[]) on conflict do nothing`,
      [
        jobs.map(({ opts }) => opts.jobId),
        jobs.map(({ queue }) => queue),
        jobs.map((job) => JSON.stringify(job)),
      ],
    );
    transaction.afterCommit(this.forwardSoon);
  }

  /** The waiting task with this id, or without an id the oldest `limit` of them. */
  async read(limit: number, id?: string): Promise<NewJob[]> {
    if (!this.inUse) return [];
    const filter = id === undefined ? sql`true` : sql`id = ${id}`;
    const query = sql<{ job: string }>`
      select job from task_outbox where ${filter} order by position limit ${limit}`;
    // In the caller's transaction, if any: asking for a second connection could exhaust the pool.
    const { rows } = await answered(query.execute(this.database.db));
    return rows.map(({ job }) => JSON.parse(job));
  }

  @Interval(SWEEP_MS)
  sweep(): void {
    if (this.inUse && !this.lifetime.stopping.cancelled) this.forwardSoon();
  }

  /** Resolves after a pass that began after this call. Calls made meanwhile share one. Never rejects. */
  forward(): Promise<void> {
    this.next ??= this.running = this.running.then(() => {
      this.next = undefined;
      return detached(() => this.forwardAll());
    });
    return this.next;
  }

  private async forwardAll(): Promise<void> {
    try {
      while (await this.forwardPage());
      this.failing = false;
    } catch (error) {
      if (!this.failing)
        this.logger.warn(
          `The outbox cannot be forwarded yet: ${messageOf(error)}`,
        );
      this.failing = true;
    }
  }

  /** In a scope with a time limit, so that a connection that falls silent cannot stop later passes. */
  private forwardPage(): Promise<boolean> {
    const signal = AbortSignal.timeout(PAGE_TIMEOUT_MS);
    const forward = async (database: Database): Promise<boolean> =>
      (await this.read(1)).length > 0 &&
      // One process at a time, so that tasks reach their queues in order.
      database.exclusively(
        'task outbox',
        () => this.movePage(),
        PAGE_TIMEOUT_MS,
      );
    return this.scopes.run(Database, forward, { signal });
  }

  /** Whether there was anything to move. If Redis fails, the transaction puts the rows back. */
  private async movePage(): Promise<boolean> {
    // A queue that this release lacks is left for a process that has it.
    const { rows } = await sql<{ job: string }>`
      with moved as (
        delete from task_outbox where position in (
          select position from task_outbox where queue = any(${this.queues.names})
          order by position limit ${PAGE_SIZE})
        returning position, job)
      select job from moved order by position`.execute(this.database.db);
    for (const batch of toBatches(rows.map(({ job }) => JSON.parse(job)))) {
      await answered(addBatch(this.queues.get(batch[0].queue), batch));
    }
    return rows.length > 0;
  }
}
