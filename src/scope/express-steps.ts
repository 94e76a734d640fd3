import type { AbstractHttpAdapter } from '@nestjs/core';
import { fieldOf } from '../common/index.js';
import { scopeOf } from './bound-scope.js';
import { changedInternal, hasMethods, wrapMethod } from './nest-internals.js';
import { endStep } from './sign-in.js';
import { Step } from './step.js';

type Next = (error?: unknown) => void;

/** Express keeps each middleware, error handler and route in a layer, and calls it through these. */
interface Layer {
  handleRequest(request: object, response: object, next: Next): void;
  handleError(
    error: unknown,
    request: object,
    response: object,
    next: Next,
  ): void;
}

const wrapped = new WeakSet<Layer>();

/**
 * Makes each Express middleware a `Step`, so that its request goes on in the right scope wherever it
 * calls `next()` from. Express has no hook between two middlewares, so this wraps the class of its
 * layers. That also reaches nested routers and the middleware lists of single routes.
 */
export function runLayersAsSteps(adapter: AbstractHttpAdapter): void {
  const stack = fieldOf(fieldOf(adapter.getInstance(), 'router'), 'stack');
  const layer: Layer | undefined = Array.isArray(stack)
    ? Object.getPrototypeOf(stack[0] ?? {})
    : undefined;
  if (!layer || !hasMethods(layer, 'handleRequest', 'handleError')) {
    throw changedInternal(
      "Express's Layer.handleRequest and handleError",
      'keep each request with its own caller',
    );
  }
  if (wrapped.has(layer)) return;
  wrapped.add(layer);

  wrapMethod(layer, 'handleRequest', (handle, [request, response, next]) =>
    asStep(request, next, (onward) => handle(request, response, onward)),
  );
  wrapMethod(layer, 'handleError', (handle, [error, request, response, next]) =>
    asStep(request, next, (onward) => handle(error, request, response, onward)),
  );
}

function asStep(
  request: object,
  next: Next,
  middleware: (next: Next) => void,
): void {
  const scope = scopeOf(request);
  if (!scope) return middleware(next);
  const step = new Step(scope);
  step.run(() =>
    middleware((error) => {
      const refusal = endStep(step);
      step.resume(() => next(refusal ?? error));
    }),
  );
}
