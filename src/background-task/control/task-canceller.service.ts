import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { cancelReasonOf } from '../storage/holds/hold.js';
import { Holds, type SizedHold } from '../storage/holds/holds.repository.js';
import { answered } from '../storage/outage.js';
import { Outbox } from '../storage/outbox.service.js';
import { idsOf, toPages, toQueuePages } from '../storage/pages.js';
import { weightOf, type StoredTask } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { HELD } from '../task-life.js';
import { Delivery } from '../waiting/delivery.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';
import { Endings } from '../waiting/endings.service.js';

/** A field of a queue's metadata that changes with each cancel of a running job. Workers poll this one value for all their jobs. */
export const LAST_CANCEL = 'lastCancel';

/**
 * Cancels tasks from any process. A held task is ended in its hold, and a queued task in its queue, both
 * before the call returns. A running task gets the `cancel` flag, and its worker aborts it. Cancelling a
 * batch does this to each of its members, and the batch ends when the last member has.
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
    for (const page of toPages(tasks, weightOf)) await this.cancelPage(page);
  }

  private async cancelPage(tasks: StoredTask[]): Promise<void> {
    const held = idsOf(await this.holds.find(idsOf(tasks)));
    const withJobs =
      held.length > 0
        ? await this.holds.exclusively(() => this.cancelHolds(held))
        : [];
    // A task that was released a moment ago may have no job yet, so it is delivered first.
    await this.delivery.reconcile(withJobs.filter(isReleased));

    const known = new Set(idsOf(withJobs));
    const ordinary = tasks.filter(({ id, hold }) => !hold && !known.has(id));
    const inOutbox = idsOf(ordinary.filter(({ place }) => !place));
    await this.outbox.forward(await this.outbox.find(inOutbox));
    await this.cancelJobs([...withJobs, ...ordinary]);

    // These jobs ended without a worker, so this code has to tell the dispatcher. The holds are read again,
    // since a task that had none gets one when a continuation starts to wait for it.
    const holds = [...withJobs, ...(await this.holds.find(idsOf(ordinary)))];
    await this.dispatcher.record(
      await this.delivery.reconcile(holds.filter(isReleased)),
    );
    if (held.length > 0) this.dispatcher.wake();
  }

  /** Ends the tasks that are only in their holds. Resolves with the holds that have a job to cancel. */
  private async cancelHolds(ids: string[]): Promise<SizedHold[]> {
    const named = await this.holds.find(ids);
    const byId = new Map(named.map((hold) => [hold.id, hold]));
    for (const hold of named) {
      if (hold.stage === 'working')
        Object.assign(
          hold,
          ...(await this.holds.findFields([hold.id], ['run'])),
        );
      if (!hold.counts || hold.endedAt) continue;
      hold.counts.cancelAsked = true;
      await this.holds.save([hold]);
      for await (const members of this.holds.members(hold.id))
        for (const member of members) byId.set(member.id, member);
    }
    const holds = [...byId.values()];
    // These are now cancelled on purpose, so a retry of their predecessor must not revive them.
    await this.holds.save(
      holds
        .filter(({ cancelledByPredecessor }) => cancelledByPredecessor)
        .map((hold) => ({ ...hold, cancelledByPredecessor: undefined })),
    );
    await this.endings.cancel(
      holds.filter(({ stage }) => stage === 'working' || HELD.includes(stage)),
    );
    return holds.filter((hold) => isReleased(hold) || hold.hasSleepingJob);
  }

  private async cancelJobs(
    tasks: { id: string; queue: string }[],
  ): Promise<void> {
    for (const [queue, page] of toQueuePages(tasks)) {
      await this.queues.requeueAbandonedJobs(queue);
      const ended = await this.delivery.cancelJobs(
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

function isReleased({ stage }: SizedHold): boolean {
  return stage === 'released';
}
