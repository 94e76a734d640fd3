import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import type { Released } from '../storage/holds/hold-releases.repository.js';
import { toJob, type Hold } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { Jobs, type Amendment, type Location } from '../storage/jobs.js';
import { inTime } from '../storage/outage.js';
import { Outbox } from '../storage/outbox.service.js';
import { distinct, idsOf, toQueuePages } from '../storage/pages.js';
import { CANCELLED } from '../storage/stored-error.js';
import { fromJob } from '../storage/stored-task.js';
import { isFinal, PLACES } from '../task-life.js';
import { endingOf, type Ending } from './endings.service.js';

const DELIVERED_FIELDS = [
  ...(['id', 'queue', 'name', 'stage', 'priority', 'createdAt'] as const),
  ...(['runAt', 'round', 'key', 'hasSleepingJob', 'data'] as const),
];

/**
 * Makes the queues agree with the holds. No transaction spans both. So a hold's change commits first,
 * and its job follows afterwards, in steps that any process can repeat without harm.
 */
@Injectable()
export class Delivery {
  constructor(
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly outbox: Outbox,
  ) {}

  /** Puts released tasks into their queues. Their payloads are read here, outside any lock, a few megabytes at a time. */
  async deliver(released: Released[]): Promise<void> {
    for (const [queue, page] of toQueuePages(released, ({ size }) => size)) {
      const found = await this.holds.findFields(idsOf(page), DELIVERED_FIELDS);
      const byId = new Map(found.map((hold) => [hold.id, hold]));
      // A task that has ended since its release must not be delivered again.
      const holds = page
        .flatMap(({ id }) => byId.get(id) ?? [])
        .filter(({ stage }) => stage === 'released');
      await this.wakeExistingJobs(queue, holds);
      if (holds.length > 0)
        await inTime(this.jobs.add(queue, holds.map(toJob)));
    }
  }

  /**
   * Cancels the jobs that no worker is running, and resolves with their ids. A running job only gets the
   * `cancel` flag, which makes its worker abort it.
   */
  cancelJobs(queue: string, ids: string[], reason: string): Promise<string[]> {
    return this.jobs.amend(queue, ids, {
      flags: { cancel: { reason, at: Date.now() } },
      from: ['waiting', 'delayed'],
      to: { place: 'failed', error: CANCELLED + reason },
    });
  }

  /** Compares released holds with their jobs. It delivers the tasks that never arrived, and resolves with the endings of those that have ended. */
  async reconcile(released: Released[]): Promise<Ending[]> {
    const endings: Ending[] = [];
    for (const [queue, page] of toQueuePages(released)) {
      const jobs = await this.locate(queue, page);
      const ended: string[] = [];
      const undelivered: Released[] = [];
      for (const hold of page) {
        const job = jobs.get(hold.id);
        if (!job && hold.predecessorOnly) endings.push(unknownEnd(hold.id));
        else if (!job || job.round < hold.round) undelivered.push(hold);
        else if (isFinal(PLACES[job.place])) ended.push(hold.id);
      }
      for (const job of await this.jobs.read(queue, ended))
        endings.push(...endingOf(fromJob(job, job.place)));
      await this.deliver(undelivered);
    }
    return endings;
  }

  /**
   * Where the holds' jobs are. On the way, each ordinary job that a continuation waits for gets the flag
   * `followed`, so that its worker reports its end.
   */
  private async locate(
    queue: string,
    holds: Released[],
  ): Promise<Map<string, Location>> {
    const predecessors = idsOf(
      holds.filter(({ predecessorOnly }) => predecessorOnly),
    );
    // A task that is still in the outbox has no job yet, and would be taken for one that was removed.
    await this.outbox.forward(await this.outbox.find(predecessors));
    const found = await this.jobs.locate(queue, idsOf(holds));
    const unflagged = idsOf(
      found.filter(
        ({ id, followed }) => !followed && predecessors.includes(id),
      ),
    );
    await this.jobs.setFlags(queue, unflagged, { followed: true });
    // A job that ended just before it got the flag was not reported, so these are located once more.
    found.push(...(await this.jobs.locate(queue, unflagged)));
    return new Map(found.map((job) => [job.id, job]));
  }

  /** A task has a job already if it was retried, or if it got its hold after it had reached the queue. */
  private async wakeExistingJobs(queue: string, holds: Hold[]): Promise<void> {
    const existing = holds.filter(
      (hold) => hold.round > 1 || hold.hasSleepingJob,
    );
    // Holds that agree in these three fields get the same amendment, and so share a statement.
    const kindOf = ({ round, hasSleepingJob, key }: Hold): string =>
      `${round} ${hasSleepingJob} ${!key}`;
    for (const kind of distinct(existing.map(kindOf))) {
      const alike = existing.filter((hold) => kindOf(hold) === kind);
      await this.jobs.amend(queue, idsOf(alike), wakingOf(alike[0]));
    }
  }
}

function wakingOf({ round, hasSleepingJob, key }: Hold): Amendment {
  // If a worker is putting the job to sleep just now, it sees the new `wakeUp` and wakes the job again.
  const flags = {
    round,
    keyed: key ? true : null,
    after: null,
    wakeUp: randomUUID(),
  };
  return hasSleepingJob
    ? { flags, from: ['delayed'], to: { place: 'waiting' } }
    : {
        flags: {
          ...flags,
          cancel: null,
          forgivenStalls: null,
          retriedAt: Date.now(),
        },
        from: ['failed', 'delayed', 'waiting'],
        to: { place: 'waiting', afresh: true },
      };
}

/** A predecessor's job was removed before its end was seen. It counts as failed, since a success must not be assumed. */
function unknownEnd(id: string): Ending {
  return { id, round: 0, state: 'failed', run: { attempts: 0 } };
}
