import { setTimeout as delay } from 'node:timers/promises';
import { Task } from '../../src/background-task/index.js';
import { EXPIRES_AFTER_MS, LIMITS } from '../orders.js';
import { WORK_OPTIONS, WorkTask, type Work } from './work.task.js';

const key = (work: Work) => work.key;

/** A task that has its key to itself. It writes in a transaction, whose commit can prove the lock. */
class ExclusiveTask extends WorkTask {
  protected override write(label: string): Promise<void> {
    return this.effects.commit(label);
  }
}

@Task({
  name: 'chaos.serial',
  ...WORK_OPTIONS,
  concurrency: { key, max: LIMITS.serial },
})
export class SerialTask extends ExclusiveTask {}

@Task({
  name: 'chaos.limited',
  ...WORK_OPTIONS,
  concurrency: { key, max: LIMITS.limited },
})
export class LimitedTask extends WorkTask {}

@Task({
  name: 'chaos.edit',
  ...WORK_OPTIONS,
  debounce: { key, quietMs: 500, maxWaitMs: 2000 },
})
export class EditTask extends ExclusiveTask {}

/** Takes its time, so that two tasks of one key would overlap in the ledger. */
@Task({ name: 'chaos.unique', ...WORK_OPTIONS, unique: { key } })
export class UniqueTask extends WorkTask {
  protected override async write(label: string): Promise<void> {
    await delay(500);
    await super.write(label);
  }
}

/** Never succeeds. Its attempts are long and its rests short, so that the deadline mostly falls into an attempt. */
@Task({
  name: 'chaos.expiring',
  ...WORK_OPTIONS,
  attempts: Infinity,
  expiresAfterMs: EXPIRES_AFTER_MS,
  backoff: { delayMs: 10 },
  concurrency: { key, max: 1 },
})
export class ExpiringTask extends WorkTask {
  protected override async perform(): Promise<void> {
    await delay(800);
    throw new RangeError('This task fails on purpose');
  }
}
