import { groupBy, type Findings } from '../evidence.js';
import type { Ledger } from '../ledger.js';

export function checkSchedules(ledger: Ledger): Findings {
  const seen = ledger.readSightings().filter(({ event }) => event === 'tick');
  const schedules = [...ledger.schedules].map(([key, schedule]) => {
    const own = seen.filter(({ label }) => label === key);
    return {
      ...schedule,
      key,
      runs: groupBy(own, ({ tickAt }) => Number(tickAt)),
    };
  });
  const ticks = (find: (schedule: (typeof schedules)[number]) => number[]) =>
    schedules.flatMap((schedule) =>
      find(schedule).map((at) => `${schedule.key} at ${at}`),
    );
  return {
    'A tick gave two tasks': ticks(({ runs }) =>
      [...runs]
        .filter(([, own]) => own.some(({ id }) => id !== own[0].id))
        .map(([at]) => at),
    ),
    'A tick fired, but never ran': ticks(({ fired, runs }) =>
      [...fired].filter((at) => !runs.has(at)),
    ),
    'A schedule stopped ticking': ticks(({ runs, calmAt }) =>
      [...runs.keys()].some((at) => at >= calmAt) ? [] : [calmAt],
    ),
    'A removed schedule ticked': ticks(({ runs, removedAt }) =>
      [...runs.keys()].filter((at) => at > removedAt),
    ),
  };
}
