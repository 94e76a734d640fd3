import { withoutSecrets } from '../../common/index.js';
import type { StepRecord } from '../operations/operations.types.js';
import { decode } from '../storage/plain-data.js';
import type { StepEvent } from '../storage/steps.repository.js';
import type { SleepStart } from './step-store.js';

/** A task's steps as an operator sees them, in the order in which they started. */
export function toStepRecords(
  events: StepEvent[],
): Omit<StepRecord, 'undoState'>[] {
  const isUndone = events.some(({ event }) => event === 'undone');
  const ends = new Map(
    events
      .filter(({ event }) => event === 'finished')
      .map((end) => [end.name, end]),
  );
  return events
    .filter(({ event }) => event === 'started')
    .map(({ name, at, value: sleep }) => {
      const end = ends.get(name);
      const start: SleepStart | undefined = sleep && JSON.parse(sleep);
      return {
        name,
        state: end ? 'finished' : 'unfinished',
        startedAt: new Date(at),
        finishedAt: end ? new Date(end.at) : null,
        result: end?.value ? withoutSecrets(decode(end.value)) : null,
        sleepsUntil: start ? new Date(start.until) : null,
        undoTaskId: (isUndone && end?.undoTask) || null,
      };
    });
}
