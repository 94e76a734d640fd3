import { ordersOf, where, type Findings, type Task } from '../evidence.js';
import { turnOf } from './turns.js';

export function checkContinuations(
  tasks: Task[],
  retryAt = Infinity,
): Findings {
  const chains = ordersOf(tasks, 'chain');
  const links = (test: (task: Task, before: Task) => unknown) =>
    chains.flatMap((chain) =>
      where(chain.slice(1), (task) => test(task, chain[task.index - 1])),
    );
  const startedBefore = ({ starts }: Task, time = Infinity) =>
    starts.some(({ at }) => at < time);
  const earlySummaries = ordersOf(tasks, 'batch').flatMap((all) =>
    where(all.slice(-1), (summary) =>
      all
        .slice(0, -1)
        .some((member) =>
          startedBefore(summary, turnOf(member, 0, retryAt)?.to),
        ),
    ),
  );
  return {
    'A continuation ran too soon': [
      ...links((task, { ends }) => startedBefore(task, ends.at(0)?.at)),
      ...earlySummaries,
    ],
    'A continuation was wrongly cancelled, or not revived': links(
      ({ state }, before) =>
        state === 'cancelled' && before.state === 'succeeded',
    ),
  };
}
