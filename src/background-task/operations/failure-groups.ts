import { strikeOut } from '../../common/index.js';
import { ERROR_START } from '../storage/jobs.js';
import { fromStoredError } from '../storage/stored-error.js';
import type { Brief } from './brief.js';

const MAX_CAUSE_LENGTH = 200;
const WORD = /[\p{L}\p{N}_-]+/gu;
/** A word with a digit, or an id such as `cus_NffrFeUf` that happens to have no digit. */
const ID = /\p{N}|^[a-z]+_(?=.*[A-Z])[A-Za-z]{8,}$/u;
const EMAIL = /(?<![\w.+-])[\w.+-]+@[\w-]+(\.[\w-]+)+/g;
/** The parts of a decimal, a time or an address, and the items of a list. */
const SEVERAL_IDS = /#(?:[.,:/ ]{1,2}#)+/g;

export interface Group {
  cause: string;
  count: number;
  firstFailedAt: number;
  last: Brief;
}

/**
 * A stored error's message with `#` in place of its ids and numbers, so that "Order 17 has no address" and
 * "Order 4711 has no address" have the same cause. A search reads only the start of an error, so only that counts.
 */
export function causeOf(storedError: string): string {
  const { message } = fromStoredError(storedError.slice(0, ERROR_START));
  const cause = strikeOut(message)
    .replace(EMAIL, '#')
    .replace(WORD, (word) => (ID.test(word) ? '#' : word))
    .replace(/\s+/g, ' ')
    .replace(SEVERAL_IDS, '#')
    .slice(0, MAX_CAUSE_LENGTH)
    .toWellFormed()
    .trim();
  return cause || '(no message)';
}

/** Groups failed tasks by their name, their error's name and their cause. The largest group comes first. */
export function groupFailures(failed: Brief[]): Group[] {
  const groups = new Map<string, Group>();
  for (const task of failed) {
    const cause = causeOf(task.storedError ?? '');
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
