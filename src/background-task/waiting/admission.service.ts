import { Injectable } from '@nestjs/common';
import { DEFAULT_PRIORITY } from '../storage/envelope.js';
import { Edits } from '../storage/holds/edits.repository.js';
import { HoldMoves } from '../storage/holds/hold-moves.repository.js';
import { AT_ONCE, type Hold } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { distinct, idsOf } from '../storage/pages.js';
import { withStageOfCounts } from './batches.service.js';

/**
 * A series is the tasks of one debounce key or schedule, which run one after another. The end of one task
 * normally triggers a check of the next. That check skips a locked row, so the next task is also checked this
 * often.
 */
const SERIES_RECHECK_MS = 10_000;
/** An edit is merged within milliseconds of its commit. */
const MERGE_RECHECK_MS = 50;

/** Moves the holds that are due as far through their stages as they may go. Call it under `Holds.exclusively`. */
@Injectable()
export class Admission {
  constructor(
    private readonly holds: Holds,
    private readonly moves: HoldMoves,
    private readonly edits: Edits,
  ) {}

  /**
   * Moves on each scheduled or debounced hold whose time has come and whose series is free. A hold with a
   * key becomes `blocked`. Resolves with the others, which may be released at once.
   */
  async advance(holds: Hold[]): Promise<Hold[]> {
    const now = Date.now();
    const { underWay, scheduled } = await this.seriesOf(holds);
    const awaitsEdit = await this.withUnmergedEdits(holds);
    // The pending task of a series has the latest payload, so it must not overtake an older task that is only scheduled.
    const isBehind = ({ series, stage }: Hold): boolean =>
      underWay.has(series) || (stage === 'debouncing' && scheduled.has(series));
    const free = new Set<Hold>();
    for (const hold of holds) {
      hold.checkAt = undefined;
      if (hold.stage !== 'scheduled' && hold.stage !== 'debouncing') continue;
      // Only an empty batch is ever scheduled, once its predecessor has ended.
      if (hold.counts) Object.assign(hold, withStageOfCounts(hold));
      else if (hold.runAt > now) hold.checkAt = hold.runAt;
      else if (awaitsEdit.has(hold.id)) hold.checkAt = now + MERGE_RECHECK_MS;
      else if (isBehind(hold)) hold.checkAt = now + SERIES_RECHECK_MS;
      else {
        if (hold.series) underWay.add(hold.series);
        if (hold.key) hold.stage = 'blocked';
        else free.add(hold);
      }
    }
    await this.holds.save(holds.filter((hold) => !free.has(hold)));
    return [...free];
  }

  /**
   * Makes sure that the dispatcher will learn how the predecessors of these continuations end. A
   * predecessor that is an ordinary job gets a hold for that purpose, and this resolves with those holds.
   */
  async trackPredecessors(continuations: Hold[]): Promise<Hold[]> {
    const untracked = new Map(
      continuations.flatMap(({ after }) =>
        after ? [[after.id, after.queue]] : [],
      ),
    );
    // The edits are read before the holds, since a merge turns an edit into a hold at any moment.
    const edits = await this.edits.find([...untracked.keys()]);
    const known = await this.holds.find([...untracked.keys()]);
    for (const { id } of known) untracked.delete(id);
    // A predecessor that ended before its continuation was stored has to pass its end on once more.
    const ended = await this.moves.lock(
      idsOf(known.filter(({ endedAt }) => endedAt)),
    );
    await this.holds.save(ended.map((hold) => ({ ...hold, checkAt: AT_ONCE })));

    // The continuations that have to try again: their predecessor is an unmerged edit, or its row was locked.
    const unsettled = new Set(idsOf(known.filter(({ endedAt }) => endedAt)));
    for (const { id } of ended) unsettled.delete(id);
    for (const { id, mergedInto } of edits) {
      if (!untracked.delete(id)) continue;
      if (mergedInto) await this.moves.changePredecessor(id, mergedInto);
      else unsettled.add(id);
    }
    await this.holds.save(
      continuations
        .filter(({ after }) => after && unsettled.has(after.id))
        .map((hold) => ({ ...hold, checkAt: Date.now() + MERGE_RECHECK_MS })),
    );

    const added = [...untracked].map(([id, queue]) =>
      predecessorHold(id, queue),
    );
    await this.holds.insert(added);
    return added;
  }

  /** The series that have a blocked or released task, and the series that have a task which is only scheduled. */
  private async seriesOf(
    holds: Hold[],
  ): Promise<Record<'underWay' | 'scheduled', Set<string | undefined>>> {
    const [underWay, scheduled] = [new Set<string>(), new Set<string>()];
    const wanted = distinct(holds.map(({ series }) => series));
    for (const { series, stage } of await this.moves.stagesInSeries(wanted)) {
      if (stage === 'scheduled') scheduled.add(series);
      if (stage === 'blocked' || stage === 'released') underWay.add(series);
    }
    return { underWay, scheduled };
  }

  /**
   * The ids of the debounced tasks that have a committed edit which is not merged yet. The enqueue of that
   * edit returned the task's id, so the task must not run before it has the edit's payload.
   */
  private async withUnmergedEdits(holds: Hold[]): Promise<Set<string>> {
    const pending = holds.filter(({ stage }) => stage === 'debouncing');
    return new Set(idsOf(await this.edits.find(idsOf(pending))));
  }
}

function predecessorHold(id: string, queue: string): Hold {
  const now = Date.now();
  return {
    id,
    queue,
    name: '',
    stage: 'released',
    predecessorOnly: true,
    round: 0,
    priority: DEFAULT_PRIORITY,
    createdAt: now,
    runAt: now,
  };
}
