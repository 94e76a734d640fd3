import type { Findings } from '../evidence.js';
import type { Ledger, Switchover } from '../ledger.js';

const RESUMES_WITHIN_MS = 10_000;

export function checkSwitchovers({ switchovers }: Ledger): Findings {
  return {
    'A process was ready on a read-only server': switchovers.flatMap(
      ({ readyWhileReadOnly }) => readyWhileReadOnly,
    ),
    'Work did not resume within 10 s of a switchover': switchovers
      .map(resumedAfterMs)
      .filter((ms) => ms > RESUMES_WITHIN_MS)
      .map((ms) => `after ${Math.round(ms)} ms`),
    // Which worker gets a task is chance, so no time is set for each single one.
    'A worker did no work after a switchover': switchovers.flatMap(
      ({ wroteAt }) =>
        [...wroteAt].flatMap(([name, at]) => (at === Infinity ? name : [])),
    ),
  };
}

/** From the move of the address until every process was ready and some task had written a row. */
export function resumedAfterMs({
  movedAt,
  readyAt,
  wroteAt,
}: Switchover): number {
  return Math.max(...readyAt.values(), Math.min(...wroteAt.values())) - movedAt;
}
