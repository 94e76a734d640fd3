import { Logger } from '@nestjs/common';
import type { ContextId } from '@nestjs/core';
import { fieldOf } from '../common/index.js';
import { InstanceWrapper, wrapMethod, type Slot } from './nest-internals.js';

/** An instance that Nest has made, or is making, for a context. A context is Nest's side of a scope. */
interface Made {
  provider: InstanceWrapper;
  slot: Slot;
  /** The id of the provider into which a transient instance was injected. */
  inquirerId?: string;
}

const logger = new Logger('Scope');
const MADE = Symbol('made in this context');

type Context = ContextId & { [MADE]?: Made[] };

// Nest keeps no list of the instances in a context. Asking every provider would make each scope cost
// more as the application grows. So these wrappers note each slot as Nest opens it.
const providers = InstanceWrapper?.prototype;

wrapMethod(providers, 'cloneStaticInstance', (clone, given, provider) => {
  const slot = clone(...given);
  if (!provider.isDependencyTreeStatic()) note(given[0], { provider, slot });
  return slot;
});

wrapMethod(providers, 'cloneTransientInstance', (clone, given, provider) => {
  const [contextId, inquirerId] = given;
  const slot = clone(...given);
  note(contextId, { provider, slot, inquirerId });
  return slot;
});

/** Singletons are made in Nest's static context, which is frozen. They are never disposed, so they are not noted. */
function note(context: Context, made: Made): void {
  if (Object.isExtensible(context)) (context[MADE] ??= []).push(made);
}

/**
 * Waits until Nest has finished making the context's instances, and returns how many there are. The
 * wait matters when a constructor throws: other providers' factories may still be running then, and may
 * add further instances.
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
 * context, dependents first. A disposer that fails is logged and stops no other.
 *
 * With `reusable`, the context is emptied before the first disposer runs, and Nest makes new instances
 * if it is used again. The caller must then have awaited `constructed` itself.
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
    .filter(({ slot }) => slot.isResolved && disposerOf(slot.instance))
    .filter((entry) => !isBorrowed(entry, contextId, all))
    .sort((a, b) => depthOf(b.provider) - depthOf(a.provider));
  for (const { provider, inquirerId } of reusable ? all : [])
    provider.removeInstanceByContextId(contextId, inquirerId);
  for (const instance of new Set(owned.map(({ slot }) => slot.instance))) {
    try {
      await disposerOf(instance)?.call(instance);
    } catch (error) {
      const name = fieldOf(fieldOf(instance, 'constructor'), 'name');
      logger.error(`Could not dispose ${String(name)}`, error);
    }
  }
}

function disposerOf(instance: unknown): Function | undefined {
  // Mocks and ORM clients may be a Proxy that returns a function for any name. So test with `in` before
  // reading the disposer, or such an object would seem to have one.
  if (
    typeof instance !== 'function' &&
    (typeof instance !== 'object' || !instance)
  )
    return undefined;
  const key =
    Symbol.asyncDispose in instance ? Symbol.asyncDispose : Symbol.dispose;
  const disposer = key in instance ? fieldOf(instance, key) : undefined;
  return typeof disposer === 'function' ? disposer : undefined;
}

/**
 * Whether the provider only hands on the instance of one of its dependencies, as an alias does. That
 * dependency owns the instance, and may be a singleton that must outlive the scope.
 */
function isBorrowed(
  { provider, slot }: Made,
  contextId: ContextId,
  all: Made[],
): boolean {
  if (!provider.isFactory) return false;
  return dependenciesOf(provider).some((dependency) => {
    const slots = dependency.isTransient
      ? all
          .filter((made) => made.provider === dependency)
          .map((made) => made.slot)
      : [dependency.getInstanceByContextId(contextId)];
    return slots.some(({ instance }) => instance === slot.instance);
  });
}

function dependenciesOf(provider: InstanceWrapper): InstanceWrapper[] {
  const properties = provider.getPropertiesMetadata() ?? [];
  return [
    ...(provider.getCtorMetadata() ?? []),
    ...properties.map(({ wrapper }) => wrapper),
  ].filter(Boolean);
}

const depths = new WeakMap<InstanceWrapper, number>();

/** The length of the provider's longest chain of dependencies. Deeper providers are disposed first. */
function depthOf(provider: InstanceWrapper): number {
  if (!depths.has(provider)) {
    depths.set(provider, 0); // ends the walk in a forwardRef cycle
    const below = dependenciesOf(provider).map(depthOf);
    depths.set(provider, 1 + Math.max(0, ...below));
  }
  return depths.get(provider) ?? 0;
}
