import type { Api } from '../api.js';
import {
  describe,
  groupBy,
  isDeleted,
  unlessAny,
  where,
  type Findings,
  type Task,
} from '../evidence.js';
import type { Outcome } from '../ledger.js';
import type { Kind } from '../orders.js';

/** The kinds of task that have their `key` as a tag. */
export const TAGGED: Kind[] = [
  'tagged',
  'transaction',
  'rollback',
  'deletable',
];

export async function checkTags(tasks: Task[], api: Api): Promise<Findings> {
  const tagged = tasks.filter(({ order }) => TAGGED.includes(order.kind));
  const yielded: string[] = [];
  const strangers: string[] = [];
  for (const [tag, own] of groupBy(tagged, ({ key }) => key)) {
    const ids = await api.insist<string[]>('GET', `/outcomes/tagged/${tag}`);
    // An enqueue that got no answer may have stored its task, whose start then tells its id.
    const stored = own
      .filter((task) => task.order.kind !== 'rollback' && !isDeleted(task))
      .map(({ id, starts }) => id ?? starts.at(0)?.id);
    yielded.push(...ids);
    for (const id of ids.filter((id) => !stored.includes(id)))
      strangers.push(`${id} under ${tag}`);
  }

  // Retention may have removed a task, so one is missed only if it can still be read.
  const counts = groupBy(yielded, String);
  const missed: Task[] = [];
  for (const task of tagged.filter(({ id }) => id && !counts.has(id))) {
    const [{ state }] = await api.insist<Outcome[]>('POST', '/outcomes', {
      body: { ids: [task.id] },
    });
    if (state !== 'missing') missed.push(task);
  }

  return {
    'A tag missed a kept task': missed.map(describe),
    'A tag yielded a rolled-back, deleted or foreign task': strangers,
    'A tag yielded a task twice': where(
      tagged,
      ({ id }) => id && Number(counts.get(id)?.length) > 1,
    ),
    'Tags were not exercised': unlessAny(yielded, 'no tag yielded a task'),
  };
}
