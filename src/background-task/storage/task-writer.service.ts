import { Injectable } from '@nestjs/common';
import { Queue } from 'bullmq';
import { Database, Transaction } from '../../database/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import { addBatch, toBatches } from './bulk.js';
import {
  fromNewJob,
  type JobQueue,
  type NewJob,
  type StoredTask,
} from './envelope.js';
import { Outbox } from './outbox.service.js';
import { answered, QueueBackend } from './queue-backend.js';
import { TaskBatcher } from './task-batcher.service.js';
import { TaskQueues } from './task-queues.service.js';

/** Stores new tasks: all or none, and as part of the surrounding transaction if there is one. */
@Injectable()
export class TaskWriter {
  /** The same queues over the connection of whichever transaction is running. */
  private readonly transactional = new Map<string, JobQueue>();
  private readonly written = new WeakMap<Transaction, Map<string, NewJob>>();

  constructor(
    private readonly database: Database,
    private readonly backend: QueueBackend,
    queues: TaskQueues,
    private readonly batcher: TaskBatcher,
    private readonly outbox: Outbox,
    lifetime: ApplicationLifetime,
  ) {
    const connection = backend.transactionConnection;
    if (!connection) return;
    for (const name of queues.names) {
      const queue: JobQueue = new Queue(name, {
        connection,
        skipMetasUpdate: true,
      });
      this.transactional.set(name, queue);
      lifetime.onShutdown('close', () => queue.close());
    }
  }

  async write(jobs: NewJob[]): Promise<void> {
    const [job] = jobs;
    const transaction = Transaction.current();
    if (!job) return;
    if (transaction) return this.writeIn(transaction, jobs);
    // A keyed task has to wait for any open transaction that holds the same key.
    if (jobs.length > 1 || job.data.nonce) return this.writeTogether(jobs);
    return this.batcher.add(job);
  }

  /** A task that the surrounding transaction has written, which no reader can see yet. */
  uncommitted(id: string): StoredTask | undefined {
    const transaction = Transaction.current();
    const job = transaction && this.written.get(transaction)?.get(id);
    return job && fromNewJob(job);
  }

  private async writeTogether(jobs: NewJob[]): Promise<void> {
    // The outbox would accept them while Redis is down, which only a caller's transaction asks for.
    await answered(this.backend.check());
    await this.database.transaction(() => this.write(jobs));
    // So that a task enqueued next does not overtake these. They are safe, however that goes.
    if (this.outbox.inUse)
      await answered(this.outbox.forward()).catch(() => {});
  }

  private async writeIn(
    transaction: Transaction,
    jobs: NewJob[],
  ): Promise<void> {
    const written = this.written.get(transaction) ?? new Map<string, NewJob>();
    this.written.set(transaction, written);
    for (const job of jobs)
      if (!written.has(job.opts.jobId)) written.set(job.opts.jobId, job);

    transaction.assertOpen();
    for (const batch of toBatches(jobs)) {
      const queue = this.transactional.get(batch[0].queue);
      const adding = queue
        ? addBatch(queue, batch)
        : this.outbox.add(transaction, batch);
      await answered(adding).catch((error: unknown) => {
        transaction.abort(error); // or a caller who catches the error could commit a refused task
        throw error;
      });
    }
  }
}
