import type { Brief } from './brief.js';

export interface Group {
  cause: string;
  count: number;
  firstFailedAt: number;
  last: Brief;
}

/** Groups failed tasks by their name, their error's name and their cause. The largest group comes first. */
export function groupFailures(failed: Brief[]): Group[] {
  const groups = new Map<string, Group>();
  for (const task of failed) {
    const { cause = '' } = task;
    const key = `${task.name} ${task.error} ${cause}`;
    const group = groups.get(key) ?? {
      cause,
      count: 0,
      firstFailedAt: Infinity,
      last: task,
    };
    groups.set(key, group);
    group.count++;
    group.firstFailedAt = Math.min(group.firstFailedAt, task.finishedAt);
    if (task.finishedAt >= group.last.finishedAt) group.last = task;
  }
  return [...groups.values()].sort((a, b) => b.count - a.count);
}
