import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { TaskSettings } from '../background-task.options.js';
import { QueueBackend } from './queue-backend.js';
import { TaskDatabase } from './task-database.js';

/** What one worker process can do. */
export interface WorkerOffer {
  /** The queues that it takes tasks from. */
  queues: string[];
  /** The names of the tasks that it knows. */
  tasks: string[];
  /** The names of the tasks for which it declares a schedule. */
  schedules: string[];
}

/**
 * The table `task_workers`, which has a row for each process that runs tasks. A worker counts as live
 * until its `liveUntil`. Its row stays for a while after that, to show when its tasks last had a worker.
 * All times are by the database's clock.
 */
@Injectable()
export class Workers {
  private readonly id = randomUUID();

  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
    private readonly settings: TaskSettings,
  ) {}

  /**
   * Records that this process is live for `liveMs` more. It also removes the rows of workers that have been
   * gone for over `maxStrandedMs`.
   */
  async announce(offer: WorkerOffer, liveMs: number): Promise<void> {
    const { prefix, maxStrandedMs } = this.settings;
    await this.database.query(
      `with forgotten as (
         delete from task_workers where id = any(array(
           select id from task_workers
            where realm = $3 and id <> $1 and "liveUntil" < now() - $8 * interval '1 ms' for update skip locked)))
       insert into task_workers values ($1, $2, $3, $4, $5, $6, now(), now() + $7 * interval '1 ms')
       on conflict (id) do update set "seenAt" = excluded."seenAt", "liveUntil" = excluded."liveUntil"`,
      [
        this.id,
        prefix,
        this.backend.realm,
        offer.queues,
        offer.tasks,
        offer.schedules,
        liveMs,
        maxStrandedMs,
      ],
    );
  }

  /** How many live workers take tasks from each queue. A queue without any is left out. */
  async liveByQueue(): Promise<Map<string, number>> {
    const rows = await this.database.query<{ queue: string; count: number }>(
      `select queue, count(*)::int from task_workers, unnest(queues) as queue
        where realm = $1 and "liveUntil" > now() group by queue`,
      [this.backend.realm],
    );
    return new Map(rows.map(({ queue, count }) => [queue, count]));
  }

  /** Whether a worker that takes from this queue and knows this task has been live within the last `withinMs`. */
  async hasServed(
    queue: string,
    task: string,
    withinMs: number,
  ): Promise<boolean> {
    const found = await this.database.query(
      `select from task_workers
        where realm = $1 and $2 = any(queues) and $3 = any(tasks) and "liveUntil" > now() - $4 * interval '1 ms' limit 1`,
      [this.backend.realm, queue, task, withinMs],
    );
    return found.length > 0;
  }
}
