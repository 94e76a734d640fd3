import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { ForeignTransaction, Transaction } from '../../database/index.js';
import { detached } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import type { Loop } from '../loop.js';
import { FleetLocks } from '../storage/fleet-locks.service.js';
import { HoldMoves } from '../storage/holds/hold-moves.repository.js';
import { HoldReleases } from '../storage/holds/hold-releases.repository.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { Jobs } from '../storage/jobs.js';
import { Outbox } from '../storage/outbox.service.js';
import { idsOf, toQueuePages } from '../storage/pages.js';
import { Poller } from '../storage/poller.service.js';
import {
  WAKE_UP_PAGE,
  WakeUpRequests,
  type Sleeper,
} from '../storage/wake-ups.repository.js';
import type { WakeFlags } from '../steps/step-store.js';
import { TaskRegistry } from '../task-registry.service.js';
import { Debouncer } from '../waiting/debouncer.service.js';
import { Dispatcher } from '../waiting/dispatcher.service.js';

/**
 * How long the loop waits after the last page of wake-up requests, before it looks for more. A request is stored
 * again if its task's row was locked, or if a worker that lacks the task's class has claimed the woken job first.
 * Such a request should not have to wait for the next poll.
 */
const RECHECK_MS = 250;

/** The flag by which a `sleep` learns that it was ended early. A wake-up without a reason ends no sleep. */
type WakeReason = keyof WakeFlags;

/**
 * Wakes tasks that wait for a time: delayed, debounced, snoozed or backing off. A wake-up that cannot
 * happen yet is stored as a request, which this class's loop carries out later.
 */
@Injectable()
export class WakeUps {
  private readonly loop: Loop;
  /** The tasks that this process can run. */
  private readonly known: string[];

  constructor(
    private readonly requests: WakeUpRequests,
    private readonly locks: FleetLocks,
    private readonly jobs: Jobs,
    private readonly holds: Holds,
    private readonly moves: HoldMoves,
    private readonly releases: HoldReleases,
    private readonly outbox: Outbox,
    private readonly debouncer: Debouncer,
    private readonly dispatcher: Dispatcher,
    private readonly poller: Poller,
    registry: TaskRegistry,
    settings: TaskSettings,
  ) {
    this.known = settings.runTasks ? registry.names : [];
    this.loop = poller.loop(
      'wake tasks',
      () => requests.nextRequest(this.known),
      () => this.pass(),
    );
  }

  /** Inside a transaction the task is woken after the commit. Otherwise it could run before the data that it needs is there. */
  async now(task: Sleeper): Promise<void> {
    await ForeignTransaction.refuse('runNow');
    const transaction = Transaction.current();
    const later = transaction ? [task] : await this.wake([task], 'woken');
    await this.requests.add(later);
    if (transaction) transaction.afterCommit(this.loop.wake);
    else if (later.length > 0) this.loop.wake();
  }

  /** For `fastForward`: wakes the task as if its time had passed. */
  async skip(task: Sleeper): Promise<void> {
    await this.wake([task], 'skipped');
  }

  /** Wakes the task once a worker runs that knows this name and envelope version. */
  whenKnown(task: Sleeper, name: string, version: number): Promise<void> {
    return this.requests.add([task], name, version);
  }

  /** A running job only gets a new `wakeUp` flag. Its worker sees that, and wakes the job if the run ends in a delay. */
  async wakeJobs(
    queue: string,
    ids: string[],
    reason?: WakeReason,
  ): Promise<void> {
    const wakeUp = randomUUID();
    await this.jobs.amend(queue, ids, {
      flags: { wakeUp, ...(reason && { [reason]: wakeUp }) },
      from: ['delayed'],
      to: { place: 'waiting' },
    });
  }

  /**
   * Waking a batch wakes its members. Resolves with the tasks that must be woken again later, because another
   * transaction had locked one of their rows.
   */
  private async wake(
    requested: Sleeper[],
    reason?: WakeReason,
  ): Promise<Sleeper[]> {
    if (requested.length === 0) return [];
    const targets = await this.debouncer.resolve(idsOf(requested));
    const tasks = requested.map(({ id, queue }) => ({
      id: targets.get(id) ?? id,
      queue,
    }));
    const ids = idsOf(tasks);
    const locked = await this.holds.exclusively(() => this.moves.makeDue(ids));
    const members = await this.releases.membersWithJobs(ids);
    await this.outbox.forward(await this.outbox.find(ids));
    for (const [queue, page] of toQueuePages([...tasks, ...members])) {
      await (reason === 'woken'
        ? this.runJobsNow(queue, idsOf(page))
        : this.wakeJobs(queue, idsOf(page), reason));
    }
    this.dispatcher.wake();
    return tasks.filter(({ id }) => locked.includes(id));
  }

  /** A job that is not delayed has no sleep to end yet, so it gets the flag that ends its next one. */
  private async runJobsNow(queue: string, ids: string[]): Promise<void> {
    const jobs = await this.jobs.locate(queue, ids);
    const delayed = jobs.filter(({ place }) => place === 'delayed');
    const others = jobs.filter(({ place }) => place !== 'delayed');
    await this.wakeJobs(queue, idsOf(delayed), 'woken');
    await this.wakeJobs(queue, idsOf(others), 'wokenEarly');
  }

  /** The requests are removed in a transaction, so they come back if the waking fails. */
  private async pass(): Promise<number> {
    const restMs = await this.poller.msUntil(
      this.requests.nextRequest(this.known),
    );
    if (restMs > 0) return restMs;
    return this.locks.hold('task wake-ups', async () => {
      const tasks = await this.requests.take(this.known);
      const locked = await detached(async () => {
        await this.wake(tasks.filter(({ isRunNow }) => !isRunNow));
        return this.wake(
          tasks.filter(({ isRunNow }) => isRunNow),
          'woken',
        );
      });
      await this.requests.add(locked);
      const mayHaveMore =
        tasks.length === WAKE_UP_PAGE && locked.length < tasks.length;
      return mayHaveMore ? 0 : RECHECK_MS;
    });
  }
}
