// A patch that is only for speed. Nest keeps a provider's scoped instances in a WeakMap, by context.
// V8 frees the contents of such a map only in a full collection, so it would first copy every scope's
// objects into the old generation. This keeps the instances on the context object instead, where they
// are collected young. A scope then costs a fifth less.
import { Scope } from '@nestjs/common';
import { ContextIdFactory, type ContextId } from '@nestjs/core';
import { types } from 'node:util';
import { fieldOf } from '../common/index.js';
import { InstanceWrapper, wrapMethod } from './nest-internals.js';

const SLOTS = Symbol('instances of this context');

type Context = ContextId & { [SLOTS]?: Map<ContextSlots, unknown> };

/** Stands in for one provider's WeakMap. Nest's static context is frozen, so its slot stays in the map. */
class ContextSlots {
  constructor(private readonly frozen: WeakMap<object, unknown>) {}

  get(context: Context): unknown {
    return context[SLOTS]?.get(this) ?? this.frozen.get(context);
  }

  has(context: Context): boolean {
    return this.get(context) !== undefined;
  }

  set(context: Context, slot: unknown): void {
    if (Object.isExtensible(context))
      (context[SLOTS] ??= new Map()).set(this, slot);
    else this.frozen.set(context, slot);
  }

  delete(context: Context): void {
    context[SLOTS]?.delete(this);
    this.frozen.delete(context);
  }
}

function useContextSlots(provider: InstanceWrapper): void {
  const values = fieldOf(provider, 'values');
  if (!(values instanceof ContextSlots) && types.isWeakMap(values))
    Reflect.set(provider, 'values', new ContextSlots(values));
}

/** Whether this version of Nest can still store, find and remove an instance through `ContextSlots`. */
function fitsThisNest(): boolean {
  try {
    const provider = new InstanceWrapper({ scope: Scope.REQUEST });
    const context: Context = ContextIdFactory.create();
    const slot = { instance: {} };
    useContextSlots(provider);
    provider.setInstanceByContextId(context, slot);
    const found = provider.getInstanceByContextId(context);
    provider.removeInstanceByContextId(context);
    return found === slot && context[SLOTS]?.size === 0;
  } catch {
    return false;
  }
}

if (fitsThisNest()) {
  wrapMethod(
    InstanceWrapper.prototype,
    'setInstanceByContextId',
    (set, given, provider) => {
      if (Object.isExtensible(given[0])) useContextSlots(provider);
      set(...given);
    },
  );
}
