import { Injectable } from '@nestjs/common';
import type { Loop } from '../loop.js';
import { FleetLocks, isLockTimeout } from '../storage/fleet-locks.service.js';
import { Edits } from '../storage/holds/edits.repository.js';
import type { Hold } from '../storage/holds/hold.js';
import { distinct } from '../storage/pages.js';
import { LOCKED_ROWS_REST_MS, Poller } from '../storage/poller.service.js';
import { onceCommitted } from '../storage/task-database.js';
import { Dispatcher } from './dispatcher.service.js';

/** The most pages of series in one pass, so that a caller who waits for the pass is not kept by a steady stream of edits. */
const MAX_PAGES = 100;

/**
 * Stores the enqueues of debounced tasks, which are called edits, and has the loop that merges the edits
 * of committed transactions into their pending tasks. `Edits` explains why that takes two steps.
 */
@Injectable()
export class Debouncer {
  private readonly loop: Loop;

  constructor(
    private readonly edits: Edits,
    private readonly locks: FleetLocks,
    private readonly dispatcher: Dispatcher,
    poller: Poller,
  ) {
    this.loop = poller.loop(
      'merge debounced edits',
      () => edits.nextMerge(),
      () => this.pass(),
    );
  }

  /** Stores edits, and changes each of the given holds to have the id and the times of its pending task. */
  async add(holds: Hold[], inCallersTransaction: boolean): Promise<void> {
    if (holds.length === 0) return;
    // Only the last edit of a series counts. The series are sorted, so that two calls cannot deadlock.
    const lastOf = new Map(holds.map((hold) => [String(hold.series), hold]));
    const series = [...lastOf.keys()].sort();
    const last = series.flatMap((each) => lastOf.get(each) ?? []);
    // Edits that have committed earlier are merged first, or they would overwrite this newer one.
    if (!inCallersTransaction) await this.edits.merge(series);
    const tasks = await (inCallersTransaction
      ? this.edits.insert(last)
      : this.edits.apply(last));
    const pending = new Map(tasks.map((task) => [task.series, task]));
    for (const hold of holds) Object.assign(hold, pending.get(hold.series));
    if (inCallersTransaction) onceCommitted(this.loop.wake);
  }

  /** Merges the edits that have committed by now, so that a search finds their tasks. It never rejects, since a read-only database can still be searched. */
  catchUp(): Promise<void> {
    return this.loop.run().catch(() => {});
  }

  /** The ids of the tasks that these ids stand for, after merging any edits that have them. */
  async resolve(ids: string[]): Promise<Map<string, string>> {
    let edits = await this.edits.find(ids);
    const unmerged = edits.filter(({ mergedInto }) => !mergedInto);
    if (unmerged.length > 0) {
      await this.merge(distinct(unmerged.map(({ series }) => series)));
      edits = await this.edits.find(ids);
    }
    const targets = new Map(
      edits.map(({ id, mergedInto }) => [id, mergedInto]),
    );
    return new Map(ids.map((id) => [id, targets.get(id) ?? id]));
  }

  private async pass(): Promise<number> {
    let restMs = Infinity;
    for (let pages = 0, after; pages < MAX_PAGES; pages++) {
      const series = await this.edits.unmergedSeries(after);
      if (series.length === 0) return restMs;
      if (!(await this.merge(series))) restMs = LOCKED_ROWS_REST_MS;
      after = series.at(-1);
    }
    return 0;
  }

  /** A series whose row another transaction keeps locked is left out, and the result is then `false`. */
  private async merge(series: string[]): Promise<boolean> {
    try {
      await this.locks.holdOnce('task edits', () => this.edits.merge(series));
      this.dispatcher.wake();
      return true;
    } catch (error) {
      if (!isLockTimeout(error)) throw error;
      if (series.length === 1) return false;
      let isComplete = true;
      for (const one of series)
        isComplete = (await this.merge([one])) && isComplete;
      return isComplete;
    }
  }
}
