import {
  describe,
  plannedStarts,
  type Findings,
  type Task,
} from '../evidence.js';

/** Holds only while there has been no other fault. */
export function checkGraceful(tasks: Task[]): Findings {
  return {
    'Graceful restarts made a task fail or run twice': tasks
      .filter(({ order }) => order.kind !== 'expiring') // these fail on purpose
      .filter(
        (task) =>
          task.starts.length > plannedStarts(task) ||
          (task.state === 'failed' && !task.doomed),
      )
      .map((task) => {
        const errors = task.throws.map(({ error }) => error);
        return `${describe(task)} after ${errors.join(' and ') || 'no error'}`;
      }),
  };
}
