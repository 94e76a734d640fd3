import { setImmediate } from 'node:timers';
import { promiseHooks } from 'node:v8';
import { ambient, enterAmbient, type Ambient } from '../../scope/index.js';

/**
 * Changes the ambient state of the code that awaits this, through any number of callers, where
 * `applies` holds. An ORM awaits its `begin` and then calls the user's function, so there is no call
 * to wrap. This resolves in a tick of its own, in which all that runs was waiting for it.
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

/** From Node 24 on, `resumeWith` reaches only an `await` that began while some hook was set. */
export function watchAwaits(isOver: () => boolean): void {
  const stop = promiseHooks.onBefore(() => {
    if (isOver()) stop();
  });
}
