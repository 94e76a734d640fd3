import { Injectable } from '@nestjs/common';
import { distinct, idsOf, PAGE_SIZE } from '../storage/bulk.js';
import { AT_ONCE, cancelReasonOf, type Hold } from '../storage/hold.js';
import { COLUMNS, Holds } from '../storage/holds.repository.js';
import { CANCELLED } from '../storage/stored-error.js';
import type { Run, StoredTask } from '../storage/stored-task.js';
import { isFinal, type FinalState } from '../task-life.js';
import { Batches } from './batches.service.js';

/** All that ending a released hold needs. The rest would take as long again to read, and is unset on what `record` gives. */
const TO_END = 'id, queue, stage, round, key, series, batch, adopted';

/** The one event that held tasks wait for: this task has ended. */
export interface Ending {
  id: string;
  /** An ending from before a retry has a lower round than the hold, and is ignored. */
  round: number;
  state: FinalState;
  run: Run;
}

export function endingOf({ id, data, state, run }: StoredTask): Ending[] {
  return isFinal(state) ? [{ id, round: data.round ?? 0, state, run }] : [];
}

/** What follows when a task ends. Call it inside `Holds.exclusively`. */
@Injectable()
export class Endings {
  constructor(
    private readonly holds: Holds,
    private readonly batches: Batches,
  ) {}

  /** Ends the holds of these tasks and passes that on. It resolves with them. Repeats do nothing. */
  async record(endings: Ending[]): Promise<Hold[]> {
    const latest = new Map<string, Ending>();
    for (const ending of endings.toSorted((a, b) => a.round - b.round))
      latest.set(ending.id, ending);
    const ended: Hold[] = [];
    for (const hold of await this.holds.find([...latest.keys()], TO_END)) {
      const ending = latest.get(hold.id);
      if (ending && hold.stage === 'released' && ending.round >= hold.round)
        ended.push(end(hold, ending.state, ending.run));
    }
    await this.batches.count(ended);
    await this.passOn(ended);
    return ended;
  }

  /** Ends tasks that are held. The dispatcher's next pass passes that on. */
  async cancel(holds: Hold[]): Promise<void> {
    for (const hold of holds)
      end(hold, 'cancelled', {
        attempts: 0,
        ...(hold.stage === 'working' && JSON.parse(hold.run ?? '{}')),
        error: CANCELLED + cancelReasonOf(hold),
      });
    await this.batches.count(holds);
    await this.holds.save(holds);
  }

  /** Moves on what waited for these ended tasks, and then drops the holds that are of no more use. */
  async passOn(ended: Hold[]): Promise<void> {
    if (ended.length === 0) return;
    const more = await this.releaseFollowers(ended);
    await this.wakeSeries(distinct(ended.map(({ series }) => series)));
    for (const hold of ended) hold.lookAt = more ? AT_ONCE : undefined;
    const isKept = (hold: Hold): boolean => more || isRecord(hold);
    await this.holds.save(ended.filter(isKept));
    await this.holds.remove(idsOf(ended.filter((hold) => !isKept(hold))));
  }

  /** One page of continuations. Tells whether there may be more. */
  private async releaseFollowers(ended: Hold[]): Promise<boolean> {
    const followers = await this.holds.load(
      `select ${COLUMNS} from task_holds
        where realm = $1 and stage = 'awaiting' and predecessor = any($2)
        order by predecessor, turn limit ${PAGE_SIZE}`,
      idsOf(ended),
    );
    const predecessors = new Map<unknown, Hold>(
      ended.map((hold) => [hold.id, hold]),
    );
    const dropped = new Set<Hold>();
    for (const follower of followers) {
      const { id, runAnyway, ifFailed } = follower.after ?? {};
      const wanted = ifFailed ? 'failed' : 'succeeded';
      if (runAnyway || predecessors.get(id)?.stage === wanted) {
        follower.stage = 'scheduled';
        follower.lookAt = follower.runAt;
        follower.after = undefined;
      } else if (ifFailed) dropped.add(follower);
      else follower.orphaned = true;
    }
    await this.holds.remove(idsOf([...dropped]));
    await this.holds.save(followers.filter(({ after }) => !after));
    await this.cancel(followers.filter(({ orphaned }) => orphaned));
    return followers.length === PAGE_SIZE;
  }

  /** A hold that an open transaction is debouncing is passed over. It is looked at again by itself. */
  private async wakeSeries(series: string[]): Promise<void> {
    if (series.length === 0) return;
    await this.holds.query(
      `update task_holds set "lookAt" = "runAt" where realm = $1 and id = any(array(
         select id from task_holds
          where series = any($2) and "endedAt" is null and stage in ('debouncing', 'scheduled')
            for update skip locked))`,
      series,
    );
  }
}

function end(hold: Hold, stage: FinalState, run: Run): Hold {
  return Object.assign(hold, {
    stage,
    run: JSON.stringify(run),
    endedAt: Date.now(),
    lookAt: AT_ONCE,
  });
}

/** Whether an ended hold knows something that the task's job does not, or a retry needs it. */
function isRecord({ adopted, batch, counts, round, stage }: Hold): boolean {
  if (adopted) return false;
  return Boolean(batch ?? counts) || round === 0 || stage !== 'succeeded';
}
