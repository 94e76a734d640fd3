import type { Task } from '../evidence.js';
import { REFUSAL } from '../upstream.js';

/** A time in which a task was certainly unfinished, through all its attempts and crashes. */
export interface Turn {
  task: Task;
  from: number;
  to: number;
}

/**
 * From its first start until it first came to its end or was refused. What runs after that is a
 * repeat after a crash, and no part of the turn. A bulk retry gives a task a second turn.
 */
export function turnOf(
  task: Task,
  since = 0,
  until = Infinity,
): Turn | undefined {
  const within = ({ at }: { at: number }) => at >= since && at < until;
  const starts = task.starts.filter(within);
  if (starts.length === 0) return undefined;
  const last =
    task.ends.find(within) ??
    task.throws.find((seen) => within(seen) && seen.error === REFUSAL) ??
    starts[starts.length - 1];
  return { task, from: starts[0].at, to: last.at };
}
