import { fieldOf } from '../common/index.js';
import type { ScopeState } from './ambient.js';
import { Step } from './step.js';

const SCOPE = Symbol('scope');

type Bound = { [SCOPE]?: ScopeState };

/** Binds a scope to its HTTP request, where code that has lost the ambient state can find it again. */
export function bindScope(request: object, scope: ScopeState): void {
  const bound: Bound = request;
  bound[SCOPE] = scope;
}

export function scopeOf(request: unknown): ScopeState | undefined {
  if (typeof request !== 'object' || !request) return undefined;
  const bound: Bound = request;
  // Fastify keeps Node's request as `raw`.
  return bound[SCOPE] ?? scopeOf(fieldOf(request, 'raw'));
}

/** Runs `work` in the scope of an HTTP request, whichever scope the calling code is in. */
export function inScopeOf<T>(request: unknown, work: () => T): T {
  const scope = scopeOf(request);
  return scope ? new Step(scope).run(work) : work();
}
