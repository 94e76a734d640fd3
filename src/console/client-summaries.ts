import type {
  ClientSummary,
  KnownProcess,
  MinuteCount,
} from './overview.types.js';

export const MAX_RECENT_CALLS = 10;

/** Joins what each live process says of its HTTP clients with the fleet's counts of their calls. */
export function summariseClients(
  processes: KnownProcess[],
  counts: Omit<MinuteCount, 'minute'>[],
): ClientSummary[] {
  const reports = processes.flatMap(({ silent, clients }) =>
    silent ? [] : clients,
  );
  const names = [...new Set(reports.map(({ name }) => name))].sort();
  return names.map((name) => {
    const own = reports.filter((report) => report.name === name);
    const breakers = { closed: 0, 'half-open': 0, open: 0 };
    for (const { breaker } of own) breakers[breaker]++;
    return {
      name,
      breakers,
      calls: Object.fromEntries(
        counts
          .filter(({ client }) => client === name)
          .map(({ outcome, count }) => [outcome, count]),
      ),
      recent: own
        .flatMap(({ recent }) => recent)
        .sort((a, b) => a.at - b.at)
        .slice(-MAX_RECENT_CALLS)
        .reverse(),
    };
  });
}
