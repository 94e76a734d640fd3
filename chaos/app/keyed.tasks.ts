import { Task } from '../../src/background-task/index.js';
import { LIMITS } from '../orders.js';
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
