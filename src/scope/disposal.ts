import { Logger } from '@nestjs/common';
import type { ContextId } from '@nestjs/core';
import { STATIC_CONTEXT } from '@nestjs/core/injector/constants.js';
import {
  InstanceWrapper,
  type InstancePerContext,
} from '@nestjs/core/injector/instance-wrapper.js';

interface Made {
  provider: InstanceWrapper;
  slot: InstancePerContext<unknown>;
  /** Whom a transient instance was made for. */
  inquirerId?: string;
}

const logger = new Logger('Scope');
const MADE = Symbol('made in this context');

type Context = ContextId & { [MADE]?: Made[] };

// Nest keeps no list of what a context holds, and asking every provider would make each scope pay
// for the size of the application. So note each slot as Nest opens it. Nothing else changes.
const { prototype } = InstanceWrapper;
// oxlint-disable-next-line typescript/unbound-method -- both are called with their `this` below
const { cloneStaticInstance, cloneTransientInstance } = prototype;

prototype.cloneStaticInstance = function (contextId) {
  const slot = cloneStaticInstance.call(this, contextId);
  if (!this.isDependencyTreeStatic()) note(contextId, { provider: this, slot });
  return slot;
};

prototype.cloneTransientInstance = function (contextId, inquirerId) {
  const slot = cloneTransientInstance.call(this, contextId, inquirerId);
  note(contextId, { provider: this, slot, inquirerId });
  return slot;
};

/** The static context is frozen: what is made in it lives as long as the application. */
function note(context: Context, made: Made): void {
  if (Object.isExtensible(context)) (context[MADE] ??= []).push(made);
}

/**
 * Waits for the constructors that are under way, as siblings may be when one throws, and counts the
 * instances. The list grows meanwhile.
 */
export async function constructed(contextId: Context): Promise<number> {
  const made = contextId[MADE] ?? [];
  for (const { slot } of made) {
    if (slot.isPending && !slot.isResolved) await slot.donePromise;
  }
  return made.length;
}

/**
 * Calls `Symbol.asyncDispose` or `Symbol.dispose` once on each instance that Nest made for the
 * context, dependents first. A disposer that fails is logged and stops no other. A `reusable`
 * context must be `constructed` already. It is emptied at once, and makes new instances if asked.
 */
export async function disposeContext(
  contextId: Context,
  { reusable = false } = {},
): Promise<void> {
  const made = contextId[MADE];
  if (!made) return;
  if (!reusable) await constructed(contextId);
  const all = made.splice(0);
  const owned = all
    .filter((entry) => isDisposable(entry) && !isBorrowed(entry, contextId))
    .sort((a, b) => depthOf(b.provider) - depthOf(a.provider));
  for (const { provider, inquirerId } of reusable ? all : [])
    provider.removeInstanceByContextId(contextId, inquirerId);
  for (const instance of new Set(owned.map(({ slot }) => slot.instance))) {
    const disposable = instance as AsyncDisposable & Disposable;
    try {
      if (Symbol.asyncDispose in disposable)
        await disposable[Symbol.asyncDispose]();
      else (disposable as Disposable)[Symbol.dispose]();
    } catch (error) {
      logger.error(`Could not dispose ${disposable.constructor?.name}`, error);
    }
  }
}

function isDisposable({ slot }: Made): boolean {
  const instance: object = Object(slot.isResolved && slot.instance);
  return Symbol.asyncDispose in instance || Symbol.dispose in instance;
}

/** An alias, or a factory that hands back one of its dependencies, does not own the instance. */
function isBorrowed({ provider, slot }: Made, contextId: ContextId): boolean {
  if (!provider.isFactory) return false;
  return dependenciesOf(provider).some((dependency) =>
    [contextId, STATIC_CONTEXT]
      .flatMap((id) => dependency.getExistingInstancesByContextId(id))
      .some(({ instance }) => instance === slot.instance),
  );
}

function dependenciesOf(provider: InstanceWrapper): InstanceWrapper[] {
  const properties = provider.getPropertiesMetadata() ?? [];
  return [
    ...(provider.getCtorMetadata() ?? []),
    ...properties.map(({ wrapper }) => wrapper),
  ].filter(Boolean);
}

const depths = new WeakMap<InstanceWrapper, number>();

/** Greater than the depth of everything that the provider depends on. */
function depthOf(provider: InstanceWrapper): number {
  if (!depths.has(provider)) {
    depths.set(provider, 0); // ends the walk in a forwardRef cycle
    const below = dependenciesOf(provider).map(depthOf);
    depths.set(provider, 1 + Math.max(0, ...below));
  }
  return depths.get(provider) ?? 0;
}
