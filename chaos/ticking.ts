import { setTimeout as delay } from 'node:timers/promises';
import type { Api } from './api.js';
import { KEY_CALLERS } from './callers.js';
import { TICK_MS, type Ledger } from './ledger.js';
import { untilNone } from './until.js';

/** Has run-time schedules tick during the `faults`, and removes them once each has ticked after. */
export async function tickDuring(
  api: Api,
  { schedules }: Ledger,
  faults: () => Promise<void>,
): Promise<void> {
  const own = KEY_CALLERS.slice(0, 4).map((subject, index) => ({
    key: `${index % 2 ? 'cron' : 'every'}-${schedules.size + index}`,
    subject,
    fired: new Set<number>(),
    calmAt: Infinity,
    removedAt: Infinity,
  }));
  for (const schedule of own) {
    const { key, subject } = schedule;
    schedules.set(key, schedule);
    await api.insist('PUT', `/schedules/${key}`, { subject });
  }

  const noteLastTicks = async () => {
    const { status, text } = await api.send('GET', '/schedules');
    for (const { key, lastRunAt } of status === 200 ? JSON.parse(text) : [])
      if (lastRunAt) schedules.get(key)?.fired.add(Date.parse(lastRunAt));
  };
  const timer = setInterval(() => void noteLastTicks(), TICK_MS / 2);
  try {
    await faults();
    const calmAt = Date.now();
    for (const schedule of own) schedule.calmAt = calmAt;
    await untilNone(async () => {
      // A backlog may hold a tick up, and those that follow it are skipped meanwhile.
      const late = own.some(({ fired }) => Math.max(...fired) < calmAt);
      return late ? 1 + (await api.insist<number>('GET', '/outcomes/open')) : 0;
    });
  } finally {
    clearInterval(timer);
  }
  for (const schedule of own) {
    await api.insist('DELETE', `/schedules/${schedule.key}`);
    schedule.removedAt = Date.now();
  }
  await delay(TICK_MS); // their chance to tick all the same
}
