import { Task, type TaskContext } from '../../src/background-task/index.js';
import { WORK_OPTIONS, WorkTask, type Work } from './work.task.js';

const tags = ({ key }: Work) => [key];

@Task({ name: 'chaos.tagged', ...WORK_OPTIONS, tags })
export class TaggedTask extends WorkTask {}

/** Has a tag, two kinds of key and a step, so that its deletion has many tables to clear. */
@Task({
  name: 'chaos.deletable',
  ...WORK_OPTIONS,
  tags,
  unique: { key: ({ label }) => label },
  concurrency: { key: ({ key }) => key, max: 1 },
})
export class DeletableTask extends WorkTask {
  protected override async perform(
    work: Work,
    task: TaskContext,
  ): Promise<void> {
    await task.step('note', () => work.label);
    await super.perform(work, task);
  }
}
