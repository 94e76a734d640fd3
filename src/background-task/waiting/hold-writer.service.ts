import { Injectable } from '@nestjs/common';
import { idsOf } from '../storage/bulk.js';
import { AT_ONCE, type Hold } from '../storage/hold.js';
import { Holds } from '../storage/holds.repository.js';
import { onceCommitted } from '../storage/task-database.js';
import { Dispatcher } from './dispatcher.service.js';
import { Rescuer } from './rescuer.service.js';

/** How long past its `latestAt` a debounced task still takes edits, if the dispatcher has not got to it. */
const LATE_MS = 250;

/** Stores tasks that have to wait, as part of the surrounding transaction if there is one. */
@Injectable()
export class HoldWriter {
  constructor(
    private readonly holds: Holds,
    private readonly dispatcher: Dispatcher,
    private readonly rescuer: Rescuer,
  ) {}

  /** A debounced hold that was merged into a pending one is given that one's id and times. */
  async add(holds: Hold[]): Promise<void> {
    if (holds.length === 0) return;
    const debounced = holds.filter(({ stage }) => stage === 'debouncing');
    const others = holds.filter(({ stage }) => stage !== 'debouncing');
    const added = await this.holds.insert(withOneLookEach(others));
    if (added.length < others.length) {
      // One lost the race for its idempotency key, and may have been the one to be looked at.
      await this.holds.query(
        `update task_holds set "lookAt" = ${AT_ONCE} where realm = $1 and id = any($2)`,
        idsOf(added),
      );
    }
    if (debounced.length > 0) await this.debounce(debounced);
    this.announce(holds);
  }

  /** `add` for continuations that take the place of any with the same ids, while those still wait. */
  async replace(holds: Hold[]): Promise<void> {
    if (holds.length === 0) return;
    await this.holds.insert(
      holds,
      `(id, realm) do update set data = excluded.data, key = excluded.key, max = excluded.max where old.stage = 'awaiting'`,
    );
    this.announce(holds);
  }

  /** Holds a task that a worker has taken. Resolves with `false` if it was held already. */
  async park(hold: Hold): Promise<boolean> {
    const columns = `name, stage, priority, "createdAt", "runAt", "lookAt", after, key, max, parked, data`;
    const written = await this.holds.insert(
      [{ ...hold, parked: true }],
      `(id, realm) do update set (${columns}) = (select ${columns} from (select excluded.*) as new), adopted = null
        where old.adopted or (old.stage = 'released' and old.round = excluded.round and old.key is null)`,
    );
    this.announce([hold]);
    return written.length > 0;
  }

  /** Has the dispatcher look at these holds, once they have committed. */
  announce(holds: Hold[]): void {
    onceCommitted(this.dispatcher.wake);
    if (holds.some(({ after }) => after)) onceCommitted(this.rescuer.follow);
  }

  private async debounce(holds: Hold[]): Promise<void> {
    // The last of each series, in one order, so that two calls cannot deadlock.
    const last = new Map(holds.map((hold) => [String(hold.series), hold]));
    const series = [...last.keys()].sort();
    // Transactions that follow each other closely keep a hold locked, and the dispatcher out.
    await this.holds.query(
      `update task_holds as late set stage = 'scheduled', "lookAt" = "runAt"
        where realm = $1 and series = any($2) and stage = 'debouncing' and "latestAt" < $3
          and not exists (select from task_holds where series = late.series and "endedAt" is null and id <> late.id)`,
      series,
      Date.now() - LATE_MS,
    );
    const due = `least(excluded."runAt", old."latestAt")`;
    const written = await this.holds.insert(
      series.flatMap((each) => last.get(each) ?? []),
      `(series) where stage = 'debouncing' do update
         set data = excluded.data, priority = excluded.priority, key = excluded.key, max = excluded.max,
             "runAt" = ${due}, "lookAt" = ${due}`,
    );
    const pending = new Map(written.map((row) => [row.series, row]));
    for (const hold of holds) Object.assign(hold, pending.get(hold.series));
  }
}

/** One look at a key or a predecessor serves all the tasks that join its line together. */
function withOneLookEach(holds: Hold[]): Hold[] {
  const lines = new Set<string>();
  return holds.map((hold) => {
    const line = hold.after?.id ?? hold.key;
    if (!line || hold.lookAt !== AT_ONCE) return hold;
    if (lines.has(line)) return { ...hold, lookAt: undefined };
    lines.add(line);
    return hold;
  });
}
