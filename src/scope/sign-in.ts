// `CurrentCaller.authenticate` is not told which request it is for, so it has to trust the ambient
// state. In a callback from a shared connection that state is another request's, and the sign-in
// would give that request this user's identity. This file refuses such sign-ins.
import { Logger } from '@nestjs/common';
import { executionAsyncId, executionAsyncResource } from 'node:async_hooks';
import { types } from 'node:util';
import { fieldOf } from '../common/index.js';
import { ambient, type Caller } from './ambient.js';
import { ScopeEndedError } from './scope-ended.error.js';
import { Step } from './step.js';

const REFUSED =
  'CurrentCaller.authenticate was called from a callback that may belong to another request, so ' +
  'nobody was signed in. Wrap that callback in AsyncResource.bind, or call authenticate after an await.';

const logger = new Logger('Scope');

/** Whether a sign-in was refused during the current turn of the event loop. `endStep` reads it. */
let refused = false;

export function signIn(identity: Omit<Caller, 'correlationId'>): void {
  const { scope } = ambient();
  const step = Step.current();
  if (!step?.isRunning && (isSocketCallback() || step?.hasLeft(scope)))
    return refuse();
  if (!scope) throw new ScopeEndedError('There is no scope to authenticate.');

  const before = scope.caller;
  // A second user is signing in to this step within one callback. That means that a library is calling
  // the callbacks of several requests in a row, all in this request's state. Either sign-in could be
  // the wrong one, so undo the first and refuse the second.
  if (
    step?.undoSignIn &&
    before.subject !== identity.subject &&
    isCallback(step)
  ) {
    step.undoSignIn();
    return refuse();
  }
  scope.caller = {
    subject: identity.subject,
    roles: [...identity.roles],
    tenant: identity.tenant,
    correlationId: before.correlationId,
  };
  if (!step) return;
  step.undoSignIn ??= () => void (scope.caller = before);
  queueMicrotask(() => (step.undoSignIn = undefined));
}

/**
 * Call this when a middleware, guard or interceptor passes its request on. If a sign-in has just been
 * refused or has reached the wrong request, this returns an error to fail the request with. Otherwise
 * the request would continue with no caller.
 */
export function endStep(step: Step): Error | undefined {
  // If this code runs in another step's state, then a sign-in that it has just made went to that other
  // step's request. Undo it.
  const stray = step.encloses() ? undefined : Step.current();
  if (stray?.undoSignIn) {
    stray.undoSignIn();
    refuse();
  }
  step.ended = true;
  step.undoSignIn = undefined;
  return refused ? new Error(REFUSED) : undefined;
}

/**
 * Logs the refusal and does not throw. An error in a library's callback would be uncaught, and would
 * end the process.
 */
function refuse(): void {
  logger.error(REFUSED);
  refused = true;
  // Clear the flag only after the promise continuations of this turn have run, so that `endStep` still
  // sees it there. A `nextTick` that is scheduled from a microtask runs after all of them.
  queueMicrotask(() => process.nextTick(() => (refused = false)));
}

/** Whether the running code is a timer's or an emitter's callback, rather than the step itself or what follows an `await`. */
function isCallback(step: Step): boolean {
  // From Node 24 on, the code after an `await` has no resource, and the id 0.
  const followsAwait =
    executionAsyncId() === 0 || types.isPromise(executionAsyncResource());
  return !step.isRunning && !followsAwait;
}

/** Whether Node is delivering a socket's data. It does so with the state of whoever opened the socket. */
function isSocketCallback(): boolean {
  return typeof fieldOf(executionAsyncResource(), 'readStart') === 'function';
}
