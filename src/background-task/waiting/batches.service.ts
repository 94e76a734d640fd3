import { Injectable } from '@nestjs/common';
import { Transaction } from '../../database/index.js';
import { announce } from '../storage/chunk-log.js';
import { HoldMoves } from '../storage/holds/hold-moves.repository.js';
import { AT_ONCE, type Hold } from '../storage/holds/hold.js';
import { Holds } from '../storage/holds/holds.repository.js';
import { distinct, idsOf } from '../storage/pages.js';
import { CANCELLED } from '../storage/stored-error.js';
import type { Run } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { isFinal, STAGES } from '../task-life.js';

/** Keeps each batch's counts equal to the ends of its members. Call it under `Holds.exclusively`. */
@Injectable()
export class Batches {
  constructor(
    private readonly holds: Holds,
    private readonly moves: HoldMoves,
    private readonly queues: TaskQueues,
  ) {}

  /** Leaves out the members whose batch another transaction has locked, since counting them would have to wait. */
  async countable(holds: Hold[]): Promise<Hold[]> {
    const locked = new Set(idsOf(await this.moves.lock(batchesOf(holds))));
    return holds.filter(({ batch }) => !batch || locked.has(batch));
  }

  /** Counts members that have just ended. With -1 it takes back members that are about to run again. */
  async count(members: Hold[], step: 1 | -1 = 1): Promise<void> {
    const batches = await this.holds.find(batchesOf(members));
    for (const { id, counts } of batches) {
      for (const { batch, stage } of members) {
        const state = STAGES[stage];
        if (counts && batch === id && isFinal(state)) counts[state] += step;
      }
    }
    await this.holds.save(batches.map(withStageOfCounts));
    for (const { id, queue } of batches) {
      Transaction.current()?.afterCommit(
        () => void announce(this.queues.get(queue), id),
      );
    }
  }
}

function batchesOf(holds: Hold[]): string[] {
  return distinct(holds.map(({ batch }) => batch));
}

/** The batch at the stage that its counts give: open until all its members have ended, and then ended too. */
export function withStageOfCounts(batch: Hold): Hold {
  if (!batch.counts) return batch;
  const { total, succeeded, failed, cancelled, cancelAsked } = batch.counts;
  const at = (stage: Hold['stage'], error?: string): Hold => {
    const run: Run = { attempts: 0, error };
    const end = stage !== 'open' && { endedAt: Date.now(), checkAt: AT_ONCE };
    const open = { endedAt: undefined, checkAt: undefined };
    return { ...batch, ...(end || open), stage, run: JSON.stringify(run) };
  };
  if (succeeded + failed + cancelled < total) return at('open');
  if (succeeded === total) return at('succeeded');
  if (cancelAsked || cancelled === total)
    return at('cancelled', `${CANCELLED}The batch was cancelled`);
  const error = `${total - succeeded} of its ${total} tasks did not succeed`;
  return at('failed', `BatchFailedError: ${error}`);
}
