import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { idsOf, toPages } from '../storage/bulk.js';
import { announce } from '../storage/chunk-log.js';
import type { Hold } from '../storage/hold.js';
import { Holds } from '../storage/holds.repository.js';
import { answered } from '../storage/outage.js';
import { Outbox } from '../storage/outbox.service.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { HELD } from '../task-life.js';
import { TaskConflictError } from '../task.errors.js';
import { Delivery } from '../waiting/delivery.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { Endings } from '../waiting/endings.service.js';

/** A field of the queue that changes with each cancel, so that workers poll one value for all tasks. */
export const LAST_CANCEL = 'lastCancel';

const REASON = 'The task was cancelled';

/**
 * Cancels a task, or all of a batch, from any process. A held task ends in its hold and a queued one
 * in its queue, both at once. A running one gets a mark, and its worker aborts it.
 */
@Injectable()
export class TaskCanceller {
  constructor(
    private readonly holds: Holds,
    private readonly endings: Endings,
    private readonly delivery: Delivery,
    private readonly dispatcher: Dispatcher,
    private readonly outbox: Outbox,
    private readonly queues: TaskQueues,
  ) {}

  async cancel(task: StoredTask): Promise<void> {
    if (task.id.startsWith('repeat:') && !task.run.startedAt) {
      // BullMQ makes the next tick from this one.
      throw new TaskConflictError(
        "A schedule's next tick cannot be cancelled. Change the schedule instead.",
      );
    }
    if ((await this.holds.find([task.id])).length === 0) {
      if (!task.place)
        await this.outbox.forward(await this.outbox.find([task.id]));
      return this.withdraw([task]);
    }

    const inQueue = await this.holds.exclusively(() =>
      this.cancelHeld(task.id),
    );
    const released = inQueue.filter(({ stage }) => stage === 'released');
    await this.delivery.reconcile(released); // some may still be on their way
    await this.withdraw(inQueue.length > 0 || task.hold ? inQueue : [task]);
    await this.dispatcher.record(await this.delivery.reconcile(released));
    this.dispatcher.wake();
    await announce(this.queues.get(task.queue), task.id);
  }

  /** Resolves with the holds that have a job to withdraw as well. */
  private async cancelHeld(id: string): Promise<Hold[]> {
    const holds = await this.holds.find([id]);
    const [batch] = holds;
    if (batch?.counts && !batch.endedAt) {
      batch.counts.cancelAsked = true;
      await this.holds.save([batch]);
      for await (const members of this.holds.members(id))
        holds.push(...members);
    }
    // A retry of their predecessor must not bring them back.
    const orphans = holds.filter(({ orphaned }) => orphaned);
    await this.holds.save(
      orphans.map((hold) => ({ ...hold, orphaned: undefined })),
    );
    const held = holds.filter(({ stage }) => HELD.includes(stage));
    await this.endings.cancel(held, () => REASON);
    return holds.filter(({ stage, parked }) => stage === 'released' || parked);
  }

  private async withdraw(
    tasks: { id: string; queue: string }[],
  ): Promise<void> {
    for (const [queue, page] of toPages(tasks)) {
      const ended = await this.delivery.withdraw(queue, idsOf(page), REASON);
      if (ended.length === page.length) continue;
      const backend = this.queues.get(queue).getBackend();
      await answered(backend.setQueueMeta({ [LAST_CANCEL]: randomUUID() }));
    }
  }
}
