import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { ForeignTransaction, Transaction } from '../../database/index.js';
import { ApplicationLifetime, detached } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { Loop } from '../loop.js';
import { idsOf, PAGE_SIZE, toPages } from '../storage/bulk.js';
import { ENVELOPE_VERSION } from '../storage/envelope.js';
import { AT_ONCE } from '../storage/hold.js';
import { Holds } from '../storage/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { Outbox } from '../storage/outbox.service.js';
import { QueueBackend } from '../storage/queue-backend.js';
import { TaskDatabase } from '../storage/task-database.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { HELD } from '../task-life.js';
import { TaskRegistry } from '../task-registry.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';

const POLL_MS = 1000;

interface Sleeper {
  id: string;
  queue: string;
}

/**
 * Makes tasks due that wait for a time: delayed, debounced, snoozed or backing off. A wake-up that
 * must not happen yet is a row of `task_wake_ups`: until its transaction commits, or until a worker
 * knows the task.
 */
@Injectable()
export class WakeUps {
  private readonly loop: Loop;

  constructor(
    private readonly database: TaskDatabase,
    private readonly backend: QueueBackend,
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly outbox: Outbox,
    private readonly dispatcher: Dispatcher,
    private readonly registry: TaskRegistry,
    private readonly queues: TaskQueues,
    private readonly settings: TaskSettings,
    lifetime: ApplicationLifetime,
  ) {
    this.loop = new Loop('wake tasks', () => this.pass(), lifetime);
  }

  /** In a transaction it waits for the commit, or the task could look before the data is there. */
  async now(task: Sleeper): Promise<void> {
    await ForeignTransaction.refuse('runNow');
    const transaction = Transaction.current();
    if (!transaction) return this.wake([task]);
    await this.add(task);
    transaction.afterCommit(this.loop.wake);
  }

  whenKnown(task: Sleeper, name: string, version: number): Promise<void> {
    return this.add(task, name, version);
  }

  /** Drops what no worker has come to know since `time`. */
  async forget(time: number): Promise<void> {
    await this.database.query(
      `delete from task_wake_ups where realm = $1 and name is not null and "addedAt" < $2`,
      [this.backend.realm, time],
    );
  }

  /** A job that is running gets the mark alone, and its worker wakes it if it goes to sleep. */
  async wakeJobs(queue: string, ids: string[]): Promise<void> {
    await this.jobs.amend(queue, ids, {
      marks: { wakeUp: randomUUID() },
      from: ['delayed'],
      to: { place: 'waiting' },
    });
  }

  private async add(
    { id, queue }: Sleeper,
    name?: string,
    version?: number,
  ): Promise<void> {
    await this.database.query(
      `insert into task_wake_ups (realm, id, queue, name, version, "addedAt") values ($1, $2, $3, $4, $5, $6)`,
      [this.backend.realm, id, queue, name, version, Date.now()],
    );
  }

  private async wake(tasks: Sleeper[]): Promise<void> {
    const ids = idsOf(tasks);
    const members = await this.holds.exclusively(() => this.wakeHeld(ids));
    this.dispatcher.wake();
    await this.outbox.forward(await this.outbox.find(ids));
    for (const [queue, page] of toPages([...tasks, ...members]))
      await this.wakeJobs(queue, idsOf(page));
  }

  /** A batch stands for its members. Resolves with those of them that are in their queue. */
  private async wakeHeld(ids: string[]): Promise<Sleeper[]> {
    await this.holds.query(
      `update task_holds
          set "runAt" = $4, "latestAt" = case when "latestAt" is not null then $4 end,
              "lookAt" = case when stage = 'awaiting' then "lookAt" else ${AT_ONCE} end
        where realm = $1 and (id = any($2) or batch = any($2)) and stage = any($3) and "runAt" > $4`,
      ids,
      HELD,
      Date.now(),
    );
    return this.holds.query(
      `select id, queue from task_holds where realm = $1 and batch = any($2) and "endedAt" is null and round > 0`,
      ids,
    );
  }

  private async pass(): Promise<number> {
    const known = this.settings.runTasks ? this.registry.names : [];
    const due = `
      select position from task_wake_ups
       where realm = $1 and queue = any($2) and (name is null or (name = any($3) and version <= $4))
       limit ${PAGE_SIZE}`;
    const values = [
      this.backend.realm,
      this.queues.names,
      known,
      ENVELOPE_VERSION,
    ];
    if ((await this.database.query(due, values)).length === 0) return POLL_MS;
    // If waking fails, the rows are put back.
    await this.database.exclusively('task wake-ups', async () => {
      const tasks = await this.database.query<Sleeper>(
        `delete from task_wake_ups where position = any(array(${due})) returning id, queue`,
        values,
      );
      await detached(() => this.wake(tasks));
    });
    return 0;
  }
}
