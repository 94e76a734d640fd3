import { Injectable } from '@nestjs/common';
import { HoldMoves } from '../storage/holds/hold-moves.repository.js';
import { AT_ONCE, cancelReasonOf, type Hold } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { distinct, idsOf, PAGE_SIZE } from '../storage/pages.js';
import { LOCKED_ROWS_REST_MS } from '../storage/poller.service.js';
import { StepEvents } from '../storage/steps.repository.js';
import { TaskRemains } from '../storage/task-remains.repository.js';
import { CANCELLED } from '../storage/stored-error.js';
import type { Run, StoredTask } from '../storage/stored-task.js';
import { isFinal, type FinalState } from '../task-life.js';
import { Batches } from './batches.service.js';

/** The news that a task has ended. It is the one event that held tasks wait for. */
export interface Ending {
  id: string;
  /** The job's round. An ending from before a retry has a lower round than the hold, and is ignored. */
  round: number;
  state: FinalState;
  run: Run;
}

/** The task's ending, or none if it has not ended. */
export function endingOf({ id, data, state, run }: StoredTask): Ending[] {
  return isFinal(state) ? [{ id, round: data.round ?? 0, state, run }] : [];
}

export function sizeOfEnding({ run }: Ending): number {
  return (run.result?.length ?? 0) + (run.progress?.length ?? 0);
}

/**
 * Applies a task's end to the holds. Ending a hold makes room in its key and counts it in its
 * batch. **Passing the end on** then moves the continuations and the series that waited for the task.
 * Call it under `Holds.exclusively`.
 */
@Injectable()
export class Endings {
  constructor(
    private readonly holds: Holds,
    private readonly moves: HoldMoves,
    private readonly batches: Batches,
    private readonly steps: StepEvents,
    private readonly remains: TaskRemains,
  ) {}

  /**
   * Ends the released holds of these tasks, passes their ends on, and resolves with them. An ending that
   * comes twice has no effect. A hold that another transaction has locked is left for the rescuer.
   */
  async record(endings: Ending[]): Promise<Hold[]> {
    const latest = new Map<string, Ending>();
    for (const ending of endings.toSorted((a, b) => a.round - b.round))
      latest.set(ending.id, ending);
    const holds = await this.moves.lockToEnd([...latest.keys()]);
    const ended: Hold[] = [];
    for (const hold of await this.batches.countable(holds)) {
      const ending = latest.get(hold.id);
      if (ending && hold.stage === 'released' && ending.round >= hold.round)
        ended.push(end(hold, ending.state, ending.run));
    }
    await this.batches.count(ended);
    await this.passOn(ended);
    return ended;
  }

  /** Cancels tasks that are not in a queue. The dispatcher's next pass passes their ends on. */
  async cancel(holds: Hold[]): Promise<void> {
    for (const hold of holds)
      end(hold, 'cancelled', {
        attempts: 0,
        // A bulk action keeps the progress that it had made.
        ...(hold.stage === 'working' && JSON.parse(hold.run ?? '{}')),
        error: CANCELLED + cancelReasonOf(hold),
      });
    await this.batches.count(holds);
    await this.holds.save(holds);
  }

  /** Moves on what waited for these ended tasks. Then it removes the holds that are of no more use. */
  async passOn(ended: Hold[]): Promise<void> {
    if (ended.length === 0) return;
    const checkAt = await this.moveContinuations(ended);
    await this.moves.checkSeries(distinct(ended.map(({ series }) => series)));
    for (const hold of ended) hold.checkAt = checkAt;
    const isKept = (hold: Hold): boolean =>
      checkAt !== undefined || isStillNeeded(hold);
    await this.holds.save(ended.filter(isKept));
    await this.holds.remove(idsOf(ended.filter((hold) => !isKept(hold))));
  }

  /**
   * Lets a page of continuations go on, or cancels them, by how their predecessors ended. If any may be
   * left, it resolves with the time at which to do this again.
   */
  private async moveContinuations(ended: Hold[]): Promise<number | undefined> {
    const waiting = await this.moves.waitingFor(idsOf(ended));
    const ids = idsOf(waiting.filter(({ stage }) => stage === 'awaiting'));
    const withUndos = new Set(
      idsOf(waiting.filter(({ stage }) => stage === 'standby')),
    );
    await this.settleUndos(ended.filter(({ id }) => withUndos.has(id)));
    const continuations = await this.batches.countable(
      await this.moves.lock(ids),
    );
    const stageOf = new Map(ended.map(({ id, stage }) => [id, stage]));
    const [freed, dropped, cancelled]: Hold[][] = [[], [], []];
    for (const hold of continuations) {
      const { id = '', runAnyway, ifFailed } = hold.after ?? {};
      if (
        runAnyway ||
        stageOf.get(id) === (ifFailed ? 'failed' : 'succeeded')
      ) {
        const waitsNoMore = { after: undefined, follows: hold.follows ?? id };
        freed.push({
          ...hold,
          ...waitsNoMore,
          stage: 'scheduled',
          // A continuation is not due before its predecessor has ended. Its `expiresAfterMs` counts from then.
          runAt: Math.max(hold.runAt, Date.now()),
          checkAt: hold.runAt,
        });
      } else if (ifFailed) dropped.push(hold);
      else cancelled.push({ ...hold, cancelledByPredecessor: true });
    }
    await this.holds.save(freed);
    await this.holds.remove(idsOf(dropped));
    await this.remains.remove(idsOf(dropped));
    await this.cancel(cancelled);

    if (continuations.length < ids.length)
      return Date.now() + LOCKED_ROWS_REST_MS;
    return ids.length === PAGE_SIZE ? AT_ONCE : undefined;
  }

  /** The undo tasks of a task that has succeeded are removed. Those of any other are started. */
  private async settleUndos(ended: Hold[]): Promise<void> {
    const succeeded = idsOf(ended.filter(({ stage }) => stage === 'succeeded'));
    const others = idsOf(ended.filter(({ stage }) => stage !== 'succeeded'));
    if (succeeded.length > 0)
      await this.remains.remove(await this.moves.removeUndos(succeeded));
    if (others.length === 0) return;
    await this.moves.startUndos(others);
    await this.steps.markUndone(others);
  }
}

function end(hold: Hold, stage: FinalState, run: Run): Hold {
  return Object.assign(hold, {
    stage,
    run: JSON.stringify(run),
    endedAt: Date.now(),
    checkAt: AT_ONCE,
  });
}

/**
 * Whether an ended hold is kept until retention removes it. That is so for a batch and its members, for a
 * task that never had a job, so that only the hold records its end, and for a task that did not succeed and
 * so may be retried.
 */
function isStillNeeded(hold: Hold): boolean {
  const { predecessorOnly, batch, counts, round, stage } = hold;
  if (predecessorOnly) return false;
  return Boolean(batch ?? counts) || round === 0 || stage !== 'succeeded';
}
