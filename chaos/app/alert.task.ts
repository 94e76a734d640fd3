import {
  Task,
  TaskFailed,
  type TaskContext,
} from '../../src/background-task/index.js';
import { Witness } from './witness.service.js';
import type { Work } from './work.task.js';

@Task({ name: 'chaos.alert', on: TaskFailed })
export class AlertTask {
  constructor(private readonly witness: Witness) {}

  run({ payload, error }: TaskFailed, { id }: TaskContext): void {
    const { label } = payload as Work;
    this.witness.saw('alert', label, { id, error: error.name });
  }
}
