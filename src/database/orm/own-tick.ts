import { setImmediate } from 'node:timers/promises';
import { ambient, type Ambient } from '../../scope/index.js';

const ticks = new WeakMap<Ambient, Promise<void>>();

/**
 * Resolves in a turn of the event loop that only code of the same scope and transaction shares.
 * Prisma sends the queries of one turn as a batch, which must not mix two transactions.
 */
export function ownTick(): Promise<void> {
  const state = ambient();
  const tick =
    ticks.get(state) ?? setImmediate().then(() => void ticks.delete(state));
  ticks.set(state, tick);
  return tick;
}
