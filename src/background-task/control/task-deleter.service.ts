import { Injectable } from '@nestjs/common';
import { ForeignTransaction, Transaction } from '../../database/index.js';
import { assertNotAbandoned } from '../../scope/index.js';
import type { Loop } from '../loop.js';
import {
  DeletionRequests,
  type DeletionRequest,
} from '../storage/deletions.repository.js';
import { cancelReasonOf } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { Outbox } from '../storage/outbox.service.js';
import { idsOf, toQueuePages } from '../storage/pages.js';
import { Poller } from '../storage/poller.service.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskReader } from '../storage/task-reader.service.js';
import { TaskRemains } from '../storage/task-remains.repository.js';
import { isFinal } from '../task-life.js';
import { Delivery } from '../waiting/delivery.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { endingOf } from '../waiting/endings.service.js';

/**
 * Deletes ended tasks with all that is stored of them. A task is spread over PostgreSQL and perhaps Redis,
 * so a deletion is stored as a request first. That lets it commit with the caller's transaction, and lets
 * any process finish it after a crash.
 */
@Injectable()
export class TaskDeleter {
  private readonly loop: Loop;

  constructor(
    private readonly requests: DeletionRequests,
    private readonly reader: TaskReader,
    private readonly holds: Holds,
    private readonly jobs: Jobs,
    private readonly outbox: Outbox,
    private readonly remains: TaskRemains,
    private readonly delivery: Delivery,
    private readonly dispatcher: Dispatcher,
    poller: Poller,
  ) {
    this.loop = poller.loop(
      'delete tasks',
      () => requests.nextRequest(),
      () => this.pass(),
    );
  }

  /** Resolves when the tasks are gone. Inside a transaction it resolves at once, and they go after the commit. */
  async delete(tasks: StoredTask[]): Promise<void> {
    assertNotAbandoned();
    await ForeignTransaction.refuse('A delete');
    await this.requests.add(tasks);
    const transaction = Transaction.current();
    if (transaction) transaction.afterCommit(this.loop.wake);
    else await this.loop.run();
  }

  private async pass(): Promise<number> {
    for (;;) {
      const requests = await this.requests.oldest();
      if (requests.length === 0) return Infinity;
      await this.carryOut(requests);
      await this.requests.remove(requests);
    }
  }

  /** A task that is not found is one whose deletion was cut short, so the rest of it is removed too. */
  private async carryOut(requests: DeletionRequest[]): Promise<void> {
    const found = await this.reader.findMany(idsOf(requests));
    const tasks = [...found.values()];
    // What waits for a task must learn how it ended before it is gone. That also starts its undo tasks.
    await this.dispatcher.record(
      tasks.filter(({ hold }) => !hold).flatMap(endingOf),
    );
    await this.dispatcher.catchUp();

    // A task that has been retried since the request stays.
    const ended = requests.filter(({ id }) =>
      isFinal(found.get(id)?.state ?? 'failed'),
    );
    for (const { id } of ended.filter(
      ({ id }) => found.get(id)?.hold?.counts,
    )) {
      for await (const members of this.holds.members(id))
        await this.erase(members);
    }
    // The starter's first version only flagged a cancelled job, and left it waiting or delayed. Only ended
    // jobs can be removed, so such a job is ended first.
    for (const { id, queue, place, state } of tasks) {
      if (state === 'cancelled' && (place === 'waiting' || place === 'delayed'))
        await this.delivery.cancelJobs(queue, [id], cancelReasonOf());
    }
    await this.erase(ended);
  }

  private async erase(tasks: { id: string; queue: string }[]): Promise<void> {
    for (const [queue, page] of toQueuePages(tasks)) {
      const ids = idsOf(page);
      await this.outbox.remove(ids);
      for (const place of ['completed', 'failed'] as const)
        await this.jobs.removeEnded(queue, place, Number.MAX_SAFE_INTEGER, ids);
      await this.jobs.removeEvents(queue, ids);
      await this.holds.exclusively(() => this.holds.removeEnded(ids));
      await this.remains.remove(ids);
      await this.remains.removeMentions(ids);
    }
  }
}
