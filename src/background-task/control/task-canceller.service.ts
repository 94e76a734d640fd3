import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { idsOf, toPages } from '../storage/bulk.js';
import { cancelReasonOf, type Hold } from '../storage/hold.js';
import { COLUMNS, Holds } from '../storage/holds.repository.js';
import { answered } from '../storage/outage.js';
import { Outbox } from '../storage/outbox.service.js';
import type { StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { HELD } from '../task-life.js';
import { Delivery } from '../waiting/delivery.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { Endings } from '../waiting/endings.service.js';

/** A field of the queue that changes with each cancel, so that workers poll one value for all tasks. */
export const LAST_CANCEL = 'lastCancel';

/**
 * Cancels tasks, or all of a batch, from any process. A held task ends in its hold and a queued one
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

  async cancel(tasks: StoredTask[]): Promise<void> {
    const ids = idsOf(await this.holds.find(idsOf(tasks)));
    const inQueue = ids.length
      ? await this.holds.exclusively(() => this.cancelHeld(ids))
      : [];
    const released = inQueue.filter(({ stage }) => stage === 'released');
    await this.delivery.reconcile(released); // some may still be on their way

    const known = new Set(idsOf(inQueue));
    const jobs = tasks.filter(({ id, hold }) => !hold && !known.has(id));
    const unsent = idsOf(jobs.filter(({ place }) => !place));
    await this.outbox.forward(await this.outbox.find(unsent));
    await this.withdraw([...inQueue, ...jobs]);
    await this.dispatcher.record(await this.delivery.reconcile(released));
    if (ids.length > 0) this.dispatcher.wake();
  }

  /** Resolves with the holds that have a job to withdraw as well. */
  private async cancelHeld(ids: string[]): Promise<Hold[]> {
    const given = await this.holds.find(ids, `${COLUMNS}, run`);
    const byId = new Map(given.map((hold) => [hold.id, hold]));
    for (const batch of given) {
      if (!batch.counts || batch.endedAt) continue;
      batch.counts.cancelAsked = true;
      await this.holds.save([batch]);
      for await (const members of this.holds.members(batch.id))
        for (const member of members) byId.set(member.id, member);
    }
    const holds = [...byId.values()];
    // A retry of their predecessor must not bring them back.
    const orphans = holds.filter(({ orphaned }) => orphaned);
    await this.holds.save(
      orphans.map((hold) => ({ ...hold, orphaned: undefined })),
    );
    const held = holds.filter(({ stage }) =>
      [...HELD, 'working'].includes(stage),
    );
    await this.endings.cancel(held);
    return holds.filter(({ stage, parked }) => stage === 'released' || parked);
  }

  private async withdraw(
    tasks: { id: string; queue: string }[],
  ): Promise<void> {
    for (const [queue, page] of toPages(tasks)) {
      const ended = await this.delivery.withdraw(
        queue,
        idsOf(page),
        cancelReasonOf(),
      );
      if (ended.length === page.length) continue;
      const backend = this.queues.get(queue).getBackend();
      await answered(backend.setQueueMeta({ [LAST_CANCEL]: randomUUID() }));
    }
  }
}
