import { setTimeout as delay } from 'node:timers/promises';

/** Calls or tasks at once, and connections in a pool: the same for every contender. */
export const CONCURRENCY = 32;
export const POOL_SIZE = 10;

/** How many tasks pg-boss has claimed at once: a batch of 100 for each of its workers. */
export const BATCHED_IN_FLIGHT = 100 * CONCURRENCY;

export const API_KEY = 'a-key-for-the-benchmark-on-loopback';

/** Calls `work` with 0 to `count` - 1, `width` at a time. Gives the calls per second. */
export async function perSecond(count, width, work) {
  let next = 0;
  const startedAt = performance.now();
  await Promise.all(
    Array.from({ length: width }, async () => {
      while (next < count) await work(next++);
    }),
  );
  return (count * 1000) / (performance.now() - startedAt);
}

/** The commands of an HTTP client, given how it fetches one todo. */
export function clientCommands(find) {
  return {
    get: (count) =>
      perSecond(count, CONCURRENCY, async (id) => {
        if ((await find(id)).id !== id)
          throw new Error(`Wrong reply for todo ${id}`);
      }),
  };
}

export function percentile(values, percent) {
  const sorted = values.toSorted((a, b) => a - b);
  const rank = ((sorted.length - 1) * percent) / 100;
  return (sorted[Math.floor(rank)] + sorted[Math.ceil(rank)]) / 2;
}

export async function until(what, check, timeoutMs = 30_000) {
  const giveUpAt = Date.now() + timeoutMs;
  while (!(await check())) {
    if (Date.now() > giveUpAt) throw new Error(`Gave up waiting until ${what}`);
    await delay(10);
  }
}
