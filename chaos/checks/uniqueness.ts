import type { Api } from '../api.js';
import {
  keysOf,
  unlessAny,
  where,
  type Findings,
  type Task,
} from '../evidence.js';
import { crowding } from './keys.js';
import { turnOf } from './turns.js';

export async function checkUniqueness(
  tasks: Task[],
  api: Api,
  graceful: boolean,
): Promise<Findings> {
  const lines = keysOf(tasks, 'unique');
  // Every task has ended by now, so every key must be free.
  const stuck: string[] = [];
  for (const [{ key }] of lines)
    if (await api.insist<boolean>('GET', `/outcomes/taken/${key}`))
      stuck.push(key);

  return {
    'A unique key had two unfinished tasks': lines
      .map((line) => line.flatMap((task) => turnOf(task) ?? []))
      .flatMap((turns) => crowding(turns, 1)),
    'A repeated enqueue ran, or named no task of its key that ran':
      lines.flatMap((line) => {
        const ran = line.flatMap(({ starts }) => starts.map(({ id }) => id));
        return where(
          line,
          ({ id, order, starts }) =>
            order.repeated && (starts.length > 0 || !ran.includes(id)),
        );
      }),
    'A unique key stayed taken after its task had ended': stuck,
    // The graceful stage may be too short for that.
    'Unique keys were not exercised': graceful
      ? []
      : unlessAny(
          lines.flat().filter(({ order }) => order.repeated),
          'no enqueue was repeated',
        ),
  };
}
