import { setTimeout as delay } from 'node:timers/promises';
import { now } from './clock.js';

const PATIENCE_MS = 60_000;

/**
 * Waits until nothing is `left`, and tells whether that came about. It gives up after a minute
 * without a new low, so a slow machine only takes longer.
 */
export async function untilNone(
  left: () => number | Promise<number>,
): Promise<boolean> {
  let least = Infinity;
  let giveUpAt = now() + PATIENCE_MS;
  for (let count = await left(); count > 0; count = await left()) {
    if (count < least) [least, giveUpAt] = [count, now() + PATIENCE_MS];
    if (now() > giveUpAt) return false;
    await delay(250);
  }
  return true;
}
