import { Injectable } from '@nestjs/common';
import { Transaction } from '../../database/index.js';
import { distinct } from '../storage/bulk.js';
import { announce } from '../storage/chunk-log.js';
import { AT_ONCE, type Hold } from '../storage/hold.js';
import { Holds } from '../storage/holds.repository.js';
import { CANCELLED } from '../storage/stored-error.js';
import type { Run } from '../storage/stored-task.js';
import { TaskQueues } from '../storage/task-queues.service.js';
import { isFinal, STAGES } from '../task-life.js';

/** Keeps each batch's counts equal to its members' ends. Call it inside `Holds.exclusively`. */
@Injectable()
export class Batches {
  constructor(
    private readonly holds: Holds,
    private readonly queues: TaskQueues,
  ) {}

  /** Counts members that have just ended, or with -1 takes back those that are about to run again. */
  async count(members: Hold[], step: 1 | -1 = 1): Promise<void> {
    const batches = await this.holds.find(
      distinct(members.map(({ batch }) => batch)),
    );
    for (const { id, counts } of batches) {
      for (const { batch, stage } of members) {
        const state = STAGES[stage];
        if (counts && batch === id && isFinal(state)) counts[state] += step;
      }
    }
    await this.holds.save(batches.map(settle));
    for (const { id, queue } of batches) {
      if (!this.queues.names.includes(queue)) continue;
      Transaction.current()?.afterCommit(
        () => void announce(this.queues.get(queue), id),
      );
    }
  }
}

/** The batch at the stage that its counts give. */
export function settle(batch: Hold): Hold {
  if (!batch.counts) return batch;
  const { total, succeeded, failed, cancelled, cancelAsked } = batch.counts;
  const at = (stage: Hold['stage'], error?: string): Hold => {
    const run: Run = { attempts: 0, error };
    const end = stage !== 'open' && { endedAt: Date.now(), lookAt: AT_ONCE };
    const open = { endedAt: undefined, lookAt: undefined };
    return { ...batch, ...(end || open), stage, run: JSON.stringify(run) };
  };
  if (succeeded + failed + cancelled < total) return at('open');
  if (succeeded === total) return at('succeeded');
  if (cancelAsked || cancelled === total)
    return at('cancelled', `${CANCELLED}The batch was cancelled`);
  const error = `${total - succeeded} of its ${total} tasks did not succeed`;
  return at('failed', `BatchFailedError: ${error}`);
}
