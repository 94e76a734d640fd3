import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { distinct, idsOf, sizeOfJob, toPages } from '../storage/bulk.js';
import { KEYED_VERSION } from '../storage/envelope.js';
import { toJob, type Hold } from '../storage/hold.js';
import { Holds, WITH_DATA } from '../storage/holds.repository.js';
import { Jobs, type Amendment } from '../storage/jobs.js';
import { inTime } from '../storage/outage.js';
import { Outbox } from '../storage/outbox.service.js';
import { CANCELLED } from '../storage/stored-error.js';
import { fromJob } from '../storage/stored-task.js';
import { isFinal, PLACES } from '../task-life.js';
import { endingOf, type Ending } from './endings.service.js';

export type Released = Pick<Hold, 'id' | 'queue' | 'round' | 'adopted'>;

/**
 * Makes the queue agree with the holds. No transaction spans the two, so a hold is committed first,
 * and each step here can be repeated by any process without effect.
 */
@Injectable()
export class Delivery {
  constructor(
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly outbox: Outbox,
  ) {}

  /** Puts released tasks into their queues. Their holds must have their `data`. */
  async deliver(holds: Hold[]): Promise<void> {
    const returning = holds.filter(({ round, parked }) => round > 1 || parked);
    for (const [queue, page] of toPages(returning)) {
      for (const kind of distinct(page.map(kindOf))) {
        const alike = page.filter((hold) => kindOf(hold) === kind);
        await this.jobs.amend(queue, idsOf(alike), wakingOf(alike[0]));
      }
    }
    for (const [queue, page] of toPages(holds.map(toJob), sizeOfJob))
      await inTime(this.jobs.add(queue, page));
  }

  /**
   * Cancels jobs without a worker. One that is running only gets the mark, for its worker to find.
   * Resolves with the ids of those that have ended.
   */
  withdraw(queue: string, ids: string[], reason: string): Promise<string[]> {
    return this.jobs.amend(queue, ids, {
      marks: { cancel: { reason, at: Date.now() } },
      from: ['waiting', 'delayed'],
      to: { place: 'failed', error: CANCELLED + reason },
    });
  }

  /**
   * A process of version 1 retries a job without a word to its hold. So before an ending frees a key,
   * the job gets a version that its worker leaves alone. Resolves with the endings that still stand.
   */
  async guard(endings: Ending[]): Promise<Ending[]> {
    const retriable = await this.holds.find(
      idsOf(endings.filter(({ state }) => state !== 'succeeded')),
    );
    const keyed = retriable.filter(({ key, series }) => key ?? series);
    const present = new Map<unknown, Ending[]>();
    for (const [queue, page] of toPages(keyed)) {
      await this.jobs.mark(queue, idsOf(page), { v: KEYED_VERSION });
      for (const job of await this.jobs.read(queue, idsOf(page)))
        present.set(job.id, endingOf(fromJob(job, job.place)));
    }
    return endings.flatMap((ending) => present.get(ending.id) ?? ending);
  }

  /** Looks for released tasks in their queues. Delivers those that never came, and tells which have ended. */
  async reconcile(released: Released[]): Promise<Ending[]> {
    const endings: Ending[] = [];
    for (const [queue, page] of toPages(released)) {
      // The outbox first, since a task may leave it for the queue between the two looks.
      const adopted = idsOf(page.filter((hold) => hold.adopted));
      if (adopted.length > 0)
        await this.outbox.forward(await this.outbox.find(adopted));
      const located = await this.jobs.locate(queue, idsOf(page));
      const jobs = new Map(located.map((job) => [job.id, job]));

      const ended: string[] = [];
      const absent: string[] = [];
      for (const { id, round, adopted } of page) {
        const job = jobs.get(id);
        if (!job && adopted) endings.push(lost(id));
        else if (!job || job.round < round) absent.push(id);
        else if (isFinal(PLACES[job.place])) ended.push(id);
      }
      if (ended.length > 0) {
        for (const job of await this.jobs.read(queue, ended))
          endings.push(...endingOf(fromJob(job, job.place)));
      }
      // Read anew: a task that has ended meanwhile must not be delivered again.
      const holds = await this.holds.find(absent, WITH_DATA);
      await this.deliver(holds.filter(({ stage }) => stage === 'released'));
    }
    return endings;
  }
}

function kindOf({ round, parked, key }: Hold): string {
  return `${round} ${parked} ${!key}`;
}

/** For a job that is in the queue already: asleep since it was parked, or ended before its retry. */
function wakingOf({ round, parked, key }: Hold): Amendment {
  // A worker that is just putting the job to sleep sees the new `wakeUp`.
  const marks = {
    round,
    keyed: key ? true : null,
    after: null,
    wakeUp: randomUUID(),
  };
  return parked
    ? { marks, from: ['delayed'], to: { place: 'waiting' } }
    : {
        marks: { ...marks, cancel: null, forgivenStalls: null },
        from: ['failed', 'delayed', 'waiting'],
        to: { place: 'waiting', afresh: true },
      };
}

/** A predecessor that was removed before anybody saw it end cannot be taken for a success. */
function lost(id: string): Ending {
  return { id, round: 0, state: 'failed', run: { attempts: 0 } };
}
