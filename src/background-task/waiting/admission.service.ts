import { Injectable } from '@nestjs/common';
import { distinct, idsOf, PAGE_SIZE } from '../storage/bulk.js';
import { DEFAULT_PRIORITY } from '../storage/envelope.js';
import { AT_ONCE, type Hold } from '../storage/hold.js';
import { COLUMNS, Holds } from '../storage/holds.repository.js';
import { settle } from './batches.service.js';

/** The end of the task before it in its series wakes a hold sooner than this. */
const SERIES_RECHECK_MS = 10_000;

/** Takes held tasks through their stages, as far as each may go. Call it inside `Holds.exclusively`. */
@Injectable()
export class Admission {
  constructor(private readonly holds: Holds) {}

  /** A page of the holds that need a look. One that an open transaction is debouncing has to wait. */
  due(): Promise<Hold[]> {
    return this.holds.load(
      `select ${COLUMNS} from task_holds where realm = $1 and "lookAt" <= $2
        order by "lookAt", turn limit ${PAGE_SIZE} for update skip locked`,
      Date.now(),
    );
  }

  /** Gives each predecessor a hold, so that its end is noticed. Resolves with the new ones. */
  async adoptPredecessors(holds: Hold[]): Promise<Hold[]> {
    const queueById = new Map(
      holds.flatMap(({ after }) => (after ? [[after.id, after.queue]] : [])),
    );
    const known = await this.holds.find([...queueById.keys()]);
    for (const { id } of known) queueById.delete(id);
    // One that has ended is made to pass that on again.
    const ended = known.filter(({ endedAt }) => endedAt);
    await this.holds.save(ended.map((hold) => ({ ...hold, lookAt: AT_ONCE })));

    const adopted = [...queueById].map(([id, queue]) => adopt(id, queue));
    await this.holds.insert(adopted);
    return adopted;
  }

  /** Moves on the holds whose time has come, and resolves with those that no key holds back. */
  async advance(holds: Hold[]): Promise<Hold[]> {
    const now = Date.now();
    const { busy, closed } = await this.seriesOf(holds);
    // The one that still takes edits has the latest payload, so it must run last.
    const isBehind = ({ series, stage }: Hold): boolean =>
      busy.has(series) || (stage === 'debouncing' && closed.has(series));
    const free = new Set<Hold>();
    for (const hold of holds) {
      hold.lookAt = undefined;
      if (hold.stage !== 'scheduled' && hold.stage !== 'debouncing') continue;
      if (hold.counts)
        Object.assign(hold, settle(hold)); // an empty batch, past its predecessor
      else if (hold.runAt > now) hold.lookAt = hold.runAt;
      else if (isBehind(hold)) hold.lookAt = now + SERIES_RECHECK_MS;
      else {
        if (hold.series) busy.add(hold.series);
        if (hold.key) hold.stage = 'blocked';
        else free.add(hold);
      }
    }
    await this.holds.save(holds.filter((hold) => !free.has(hold)));
    return [...free];
  }

  /**
   * Releases the `free` holds, and for each of the keys as many of its oldest as it has room for.
   * The cost follows the number of keys given, not of the tasks that wait.
   */
  async release(free: Hold[], keys: string[]): Promise<Hold[]> {
    if (free.length === 0 && keys.length === 0) return [];
    const line = `from task_holds where key = wanted.key and stage = 'blocked' order by turn`;
    // Read in order, or the planner takes a bitmap, which visits all that have ended since the last vacuum.
    const permits = `from task_holds where permit = wanted.key order by turn`;
    const released = await this.holds.load<Hold & { turn: number }>(
      `update task_holds set stage = 'released', round = round + 1, "lookAt" = null
        where realm = $1 and id = any($2::text[] || array(
          select next.id from unnest($3::uuid[]) as wanted(key),
                 lateral (select max ${line} limit 1) as head,
                 lateral (select count(*) from (select ${permits} limit head.max) as used) as taken,
                 lateral (select id ${line} limit head.max - taken.count) as next))
       returning id, queue, name, priority, "createdAt", "runAt", round, key, parked, data, turn`,
      idsOf(free),
      keys,
    );
    return released.sort((a, b) => a.turn - b.turn);
  }

  /** The series with a task under way, and those with one that takes no more edits and has yet to go. */
  private async seriesOf(
    holds: Hold[],
  ): Promise<Record<'busy' | 'closed', Set<string | undefined>>> {
    const found = { busy: new Set<string>(), closed: new Set<string>() };
    const wanted = distinct(holds.map(({ series }) => series));
    if (wanted.length === 0) return found;
    const rows = await this.holds.query<{ series: string; stage: string }>(
      `select series, stage from task_holds
        where realm = $1 and series = any($2) and "endedAt" is null and stage in ('scheduled', 'blocked', 'released')`,
      wanted,
    );
    for (const { series, stage } of rows)
      found[stage === 'scheduled' ? 'closed' : 'busy'].add(series);
    return found;
  }
}

function adopt(id: string, queue: string): Hold {
  const now = Date.now();
  return {
    id,
    queue,
    name: '',
    stage: 'released',
    adopted: true,
    round: 0,
    priority: DEFAULT_PRIORITY,
    createdAt: now,
    runAt: now,
  };
}
