import { messageOf } from '../common/index.js';
import { ambient } from './ambient.js';

/** Work went on after the request or task that it belonged to had ended. */
export class ScopeEndedError extends Error {
  override readonly name = 'ScopeEndedError';
}

/**
 * Call this before a write. It throws if the running task has lost its lock, or if the work was
 * abandoned because it kept running after it was cancelled.
 */
export function assertNotAbandoned(): void {
  const { scope } = ambient();
  scope?.lease?.assertHeld();
  if (!scope?.abandoned) return;
  throw new ScopeEndedError(
    `This run has ended (${messageOf(scope.cancellation.reason)}), so its writes are refused. ` +
      'Stop working when the signal aborts.',
  );
}
