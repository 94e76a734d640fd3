import {
  describe,
  keysOf,
  precedes,
  where,
  type Findings,
  type Task,
} from '../evidence.js';
import type { Ledger } from '../ledger.js';
import { LIMITS } from '../orders.js';
import { turnOf, type Turn } from './turns.js';

export function checkKeys(tasks: Task[], ledger: Ledger): Findings {
  const retryAt = ledger.retry?.at ?? Infinity;
  const first = (line: Task[]) =>
    line.flatMap((task) => turnOf(task, 0, retryAt) ?? []);
  const second = (line: Task[]) =>
    line.flatMap((task) => turnOf(task, retryAt) ?? []);
  const overLimit = (kind: keyof typeof LIMITS) =>
    keysOf(tasks, kind).flatMap((line) =>
      crowding([...first(line), ...second(line)], LIMITS[kind]),
    );
  return {
    'A key exceeded its limit': [
      ...overLimit('serial'),
      ...overLimit('limited'),
      ...overLimit('stubborn'),
    ],
    'A key lost its order': keysOf(tasks, 'serial')
      .map(first)
      .flatMap(overtaking),
    'A key is stuck': where(
      tasks,
      ({ order, state }) => order.kind in LIMITS && state === 'queued',
    ),
    'Two debounced runs of a key overlapped': overLimit('edit'),
    'The last debounced payload did not run last': keysOf(
      tasks,
      'edit',
    ).flatMap((edits) => superseding(edits, first(edits))),
  };
}

/** The tasks that began while their key was full. */
export function crowding(turns: Turn[], max: number): string[] {
  return turns
    .filter(
      ({ from }) =>
        turns.filter((other) => other.from < from && from < other.to).length >=
        max,
    )
    .map(({ task }) => describe(task));
}

/** The tasks that began before an earlier one did. */
function overtaking(turns: Turn[]): string[] {
  return turns
    .filter(({ task, from }) =>
      turns.some((other) => precedes(other.task, task) && from < other.from),
    )
    .map(({ task }) => describe(task));
}

/** The acknowledged edits that came after the one that ran last. */
function superseding(edits: Task[], turns: Turn[]): string[] {
  const last = turns.toSorted((a, b) => a.from - b.from).at(-1);
  return where(
    edits,
    (edit) => edit.id && (!last || precedes(last.task, edit)),
  );
}
