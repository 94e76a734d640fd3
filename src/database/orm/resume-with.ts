import { setImmediate } from 'node:timers';
import { promiseHooks } from 'node:v8';
import { ambient, enterAmbient, type Ambient } from '../../scope/index.js';

/**
 * Applies `change` to the ambient state of the code that awaits the result, directly or through any
 * number of callers, wherever `applies` holds.
 *
 * An ORM awaits its `begin` and then calls the user's function itself, so we have no call to wrap in
 * `withAmbient`. Instead the promise resolves in an immediate of its own. Every continuation that runs
 * before the next immediate was waiting for this promise, and a V8 hook changes the state of each.
 */
export function resumeWith(
  change: Ambient,
  applies: (state: Ambient) => boolean,
): Promise<void> {
  return new Promise((resolve) => {
    let stop: Function;
    setImmediate(() => {
      stop = promiseHooks.onBefore(() => {
        if (applies(ambient())) enterAmbient({ ...ambient(), ...change });
      });
      resolve();
    });
    setImmediate(() => stop());
  });
}

/**
 * Keeps an idle promise hook set until `isOver`. From Node 24 on, V8 reports an `await` to the hook
 * of `resumeWith` only if some hook was already set when that `await` began.
 */
export function watchAwaits(isOver: () => boolean): void {
  const stop = promiseHooks.onBefore(() => {
    if (isOver()) stop();
  });
}
