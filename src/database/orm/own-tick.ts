import { setImmediate } from 'node:timers/promises';
import { ambient, type Ambient } from '../../scope/index.js';

const ticks = new WeakMap<Ambient, Promise<void>>();

/** Resolves in a tick that is shared only by callers in the same scope and transaction. */
export function ownTick(): Promise<void> {
  const state = ambient();
  const tick =
    ticks.get(state) ?? setImmediate().then(() => void ticks.delete(state));
  ticks.set(state, tick);
  return tick;
}
