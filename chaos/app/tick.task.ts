import { Task, type TaskContext } from '../../src/background-task/index.js';
import { Witness } from './witness.service.js';
import { Work } from './work.task.js';

/** Its label is the key of its schedule. */
@Task({ name: 'chaos.tick', payload: Work })
export class TickTask {
  constructor(private readonly witness: Witness) {}

  run({ label }: Work, { id, scheduledFor }: TaskContext): void {
    this.witness.saw('tick', label, { id, tickAt: scheduledFor?.getTime() });
  }
}
