import { messageOf } from '../common/index.js';
import { ambient } from './ambient.js';

/** Work went on after the request or task that it belonged to had ended. */
export class ScopeEndedError extends Error {
  override readonly name = 'ScopeEndedError';
}

/** Refuses a write from work that has lost its lease, or that was told to stop, did not, and was given up on. */
export function assertNotAbandoned(): void {
  const { scope } = ambient();
  scope?.lease?.assertHeld();
  if (!scope?.abandoned) return;
  throw new ScopeEndedError(
    `This run has ended (${messageOf(scope.cancellation.reason)}), so its writes are refused. ` +
      'Stop working when the signal aborts.',
  );
}
