import { Injectable } from '@nestjs/common';
import { Transaction } from '../../database/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Loop } from '../loop.js';
import { sizeOfJob, toPages } from './bulk.js';
import type { NewJob } from './envelope.js';
import { answered, inTime } from './outage.js';
import { QueueBackend } from './queue-backend.js';
import { TaskDatabase } from './task-database.js';
import { TaskQueues } from './task-queues.service.js';

const SWEEP_MS = 1000;
const PAGE_SIZE = 200;
const MAX_LISTED = 10_000;

/**
 * Lets a task bound for Redis commit with the data: it is a row first, and moves to Redis after the
 * commit. Whatever a crash or an outage leaves behind, any process sweeps up within a second.
 */
@Injectable()
export class Outbox {
  /** Only a queue that cannot join a transaction has one. */
  private readonly loop?: Loop;

  constructor(
    private readonly database: TaskDatabase,
    private readonly queues: TaskQueues,
    private readonly backend: QueueBackend,
    private readonly settings: TaskSettings,
    lifetime: ApplicationLifetime,
  ) {
    if (backend.transactional) return;
    this.loop = new Loop('forward the outbox', () => this.pass(), lifetime);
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
        jobs.map(({ opts }) => this.own(opts.jobId)),
        jobs.map(({ queue }) => this.own(queue)),
        jobs.map((job) => JSON.stringify(job)),
      ],
    );
    if (this.loop) Transaction.current()?.afterCommit(this.loop.wake);
  }

  /** Those of these tasks that wait here. */
  async find(ids: string[]): Promise<NewJob[]> {
    if (ids.length === 0) return [];
    return this.select('where id = any($1) order by position', [
      ids.map((id) => this.own(id)),
    ]);
  }

  /** The first of the tasks that wait here. It fills only while Redis is away. */
  oldest(): Promise<NewJob[]> {
    return this.select('where queue = any($1) order by position limit $2', [
      this.queues.names.map((name) => this.own(name)),
      MAX_LISTED,
    ]);
  }

  /** Sends committed tasks ahead, without waiting for the rows before them. Their own rows go in turn. */
  async forward(jobs: NewJob[]): Promise<void> {
    if (!this.inUse) return;
    for (const [queue, page] of toPages(jobs, sizeOfJob))
      await inTime(this.backend.jobs.add(queue, page));
  }

  /** Applications with different prefixes share the table. */
  private own(name: string): string {
    return this.settings.prefix ? `${this.settings.prefix}:${name}` : name;
  }

  private async select(rest: string, values: unknown[]): Promise<NewJob[]> {
    if (!this.inUse) return [];
    const rows = await answered(
      this.database.query<{ job: string }>(
        `select job from task_outbox ${rest}`,
        values,
      ),
    );
    return rows.map(({ job }) => JSON.parse(job));
  }

  private async pass(): Promise<number> {
    // A queue that this release lacks is left for a process that has it.
    const waiting = `select position from task_outbox where queue = any($1) order by position limit $2`;
    const names = this.queues.names.map((name) => this.own(name));
    if ((await this.database.query(waiting, [names, 1])).length === 0)
      return SWEEP_MS;
    // One process at a time, so that tasks keep their order. If Redis fails, the rows are put back.
    await this.database.exclusively(this.own('task outbox'), async () => {
      const rows = await this.database.query<{ job: string }>(
        `with moved as (
           delete from task_outbox where position = any(array(${waiting})) returning position, job)
         select job from moved order by position`,
        [names, PAGE_SIZE],
      );
      await this.forward(rows.map(({ job }) => JSON.parse(job)));
    });
    return 0;
  }
}
