import { setTimeout as delay } from 'node:timers/promises';
import { percentile, perSecond, until } from './load.js';

const BULK_SIZE = 1000;
/** Lets the worker record a task's outcome and go back to waiting. */
const REST_MS = 3;

let onRun = () => {};

/** Every contender's handler calls this last. */
export function ran() {
  onRun();
}

/** Resolves with the time at which the next task runs. */
export function nextRun() {
  return new Promise((resolve) => (onRun = () => resolve(performance.now())));
}

/** Tasks per second, timed from the first that ran to the last, so that waking up is left out. */
export async function drainRate(count, release) {
  let runs = 0;
  let firstAt;
  const drained = new Promise((resolve) => {
    onRun = () => {
      firstAt ??= performance.now();
      if (++runs === count)
        resolve(((count - 1) * 1000) / (performance.now() - firstAt));
    };
  });
  await release();
  return drained;
}

/** The payloads `{ n: 0 }` to `{ n: count - 1 }`, in lists of a size to add at once. */
export function* bulks(count) {
  for (let from = 0; from < count; from += BULK_SIZE) {
    yield Array.from(
      { length: Math.min(BULK_SIZE, count - from) },
      (_, index) => ({ n: from + index }),
    );
  }
}

/** The commands of a contender on a BullMQ queue, given how it adds one task and many. */
export function queueCommands(queue, add, addMany) {
  const completed = (count) =>
    until(
      `exactly ${count} tasks have succeeded`,
      async () => (await queue.getCompletedCount()) === count,
    );

  return {
    completed,
    queued: () => queue.count(),
    enqueue: (count, producers) =>
      perSecond(count, producers, (n) => add({ n })),

    async fill(count) {
      await queue.pause();
      for (const payloads of bulks(count)) await addMany(payloads);
    },

    drain: (count) => drainRate(count, () => queue.resume()),

    /** Milliseconds from calling `add` until the handler runs, on an idle worker. */
    async timeToStart(count) {
      const times = [];
      for (let n = 0; n < count; n++) {
        const started = nextRun();
        const calledAt = performance.now();
        await add({ n });
        times.push((await started) - calledAt);
        await delay(REST_MS);
      }
      return { p50: percentile(times, 50), p99: percentile(times, 99) };
    },
  };
}
