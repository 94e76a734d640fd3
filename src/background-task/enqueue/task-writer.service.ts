import { Injectable } from '@nestjs/common';
import { codeOf } from '../../common/index.js';
import { Database, Transaction } from '../../database/index.js';
import { assertNotAbandoned } from '../../scope/index.js';
import { sizeOfJob, toQueuePages } from '../storage/pages.js';
import { DeletionRequests } from '../storage/deletions.repository.js';
import type { NewJob } from '../storage/envelope.js';
import { inTime, rethrowAsUnavailable } from '../storage/outage.js';
import { Outbox } from '../storage/outbox.service.js';
import { QueueBackend } from '../storage/queue-backend.js';
import { Tags } from '../storage/tags.repository.js';
import { TaskConflictError } from '../task.errors.js';
import { HoldWriter } from '../waiting/hold-writer.service.js';
import { BacklogLimit } from './backlog-limit.service.js';
import { RepeatFinder, type Repeats } from './repeats.service.js';
import { TaskBatcher } from './task-batcher.service.js';
import type { Draft } from './task-drafts.service.js';
import { Uniqueness } from './uniqueness.service.js';

const DEADLOCK = '40P01';
const MAX_TRIES = 3;

/** Stores new tasks: all or none, and as part of the surrounding transaction if there is one. */
@Injectable()
export class TaskWriter {
  constructor(
    private readonly database: Database,
    private readonly backend: QueueBackend,
    private readonly backlog: BacklogLimit,
    private readonly finder: RepeatFinder,
    private readonly uniqueness: Uniqueness,
    private readonly tags: Tags,
    private readonly batcher: TaskBatcher,
    private readonly outbox: Outbox,
    private readonly holds: HoldWriter,
    private readonly deletions: DeletionRequests,
  ) {}

  async write(drafts: Draft[]): Promise<Repeats> {
    const alone = drafts.length === 1 && !Transaction.current() && drafts[0];
    if (alone && isOnlyAJob(alone)) {
      await this.backlog.reserve([alone.job.queue]);
      assertNotAbandoned(); // the payload's checks may have outlasted the lock of the task that enqueues
      await this.batcher.add(alone.job);
      return new Map();
    }

    const repeats = this.ifKept(await this.finder.find(drafts, false));
    const fresh = drafts.filter((draft) => !repeats.has(draft));
    await this.backlog.reserve(fresh.map(({ job }) => job.queue));
    const inCallersTransaction = Transaction.current() !== undefined;
    const late = await this.together(fresh, () =>
      this.store(fresh, inCallersTransaction),
    );
    return new Map([...repeats, ...late]);
  }

  /**
   * If the batch's idempotency key is taken, this stores nothing and resolves with the earlier batch.
   * Otherwise it stores the batch, and throws a 409 if a task outside the batch has a member's key.
   */
  async writeBatch(batch: Draft, members: Draft[]): Promise<Repeats> {
    const earlier = this.ifKept(await this.finder.find([batch], false));
    if (earlier.size > 0) return earlier;
    await this.backlog.reserve(members.map(({ job }) => job.queue));
    return this.together([batch, ...members], async () => {
      const repeats = await this.store([batch]);
      if (repeats.size > 0) return repeats;
      for (const { data } of (await this.store(members)).values()) {
        if (data.batch === batch.job.opts.jobId) continue;
        throw new TaskConflictError(
          'The idempotency key of a member was already used outside this batch.',
        );
      }
      return repeats;
    });
  }

  /**
   * Throws a 409 if an enqueue would return an earlier task that the surrounding transaction deletes.
   * Otherwise the caller would count on a task that is gone after the commit.
   */
  private ifKept(repeats: Repeats): Repeats {
    for (const { id } of repeats.values()) {
      if (!this.deletions.isDeletedAtCommit(id)) continue;
      throw new TaskConflictError(
        `This transaction deletes the task ${id}, whose key stays taken until the commit. Enqueue after the commit, or with another key.`,
      );
    }
    return repeats;
  }

  /** Runs `write` so that no part of it can commit without the rest. */
  private async together(
    drafts: Draft[],
    write: () => Promise<Repeats>,
  ): Promise<Repeats> {
    if (drafts.length === 0) return new Map();
    const transaction = Transaction.current();
    if (transaction) {
      return write().catch((error: unknown) => {
        // A caller who catches the error must not commit some of the tasks. A single task that lost its idempotency key has written nothing.
        if (drafts.length > 1 || !(error instanceof TaskConflictError))
          transaction.fail(error);
        throw error;
      });
    }

    // Fail now if Redis is down. Only an enqueue inside the caller's transaction may wait in the outbox.
    await inTime(this.backend.check());
    for (let tries = 1; ; tries++) {
      try {
        const repeats = await this.database.readCommitted(write);
        // Forward them now, so that the caller's next enqueue cannot overtake them. If this fails, the outbox still has them.
        const stored = drafts.filter((draft) => !repeats.has(draft));
        await this.outbox.forward(unheld(stored)).catch(() => {});
        return repeats;
      } catch (error) {
        // Two calls had the same idempotency keys in different orders.
        if (codeOf(error) !== DEADLOCK || tries === MAX_TRIES)
          rethrowAsUnavailable(error);
      }
    }
  }

  /** Resolves with the drafts that are not stored: another task has their unique key, or has just used their idempotency key. */
  private async store(
    all: Draft[],
    inCallersTransaction = false,
  ): Promise<Repeats> {
    const repeats = this.ifKept(await this.uniqueness.claim(all));
    const drafts = all.filter((draft) => !repeats.has(draft));
    await this.tags.add(
      unheld(drafts).map(({ opts, data }) => ({
        id: opts.jobId,
        tags: data.tags,
      })),
    );
    for (const [queue, page] of toQueuePages(unheld(drafts), sizeOfJob)) {
      await (this.backend.transactional
        ? this.backend.jobs.add(queue, page)
        : this.outbox.add(page));
    }
    await this.holds.add(
      drafts.flatMap(({ hold }) => hold ?? []),
      { inCallersTransaction },
    );
    return new Map([...repeats, ...(await this.finder.find(drafts, true))]);
  }
}

/** Whether one statement stores the whole task, so that it needs no transaction. */
function isOnlyAJob({ hold, job: { data } }: Draft): boolean {
  return !(hold ?? data.nonce ?? data.tags ?? data.unique);
}

function unheld(drafts: Draft[]): NewJob[] {
  return drafts.flatMap(({ job, hold }) => (hold ? [] : job));
}
