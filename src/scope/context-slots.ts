import type { ContextId } from '@nestjs/core';
import { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';

// Nest keeps a provider's scoped instances in a WeakMap by context. V8 frees what such a map holds only
// in a full collection, so every scope's objects would be copied into the old generation first. Kept on
// the context, they live just as long, and die young. A scope then costs a fifth less.

const SLOTS = Symbol('instances of this context');

type Context = ContextId & { [SLOTS]?: Map<ContextSlots, unknown> };

/** Stands in for one provider's WeakMap, which still has the static context, since that is frozen. */
class ContextSlots {
  constructor(private readonly frozen: WeakMap<ContextId, unknown>) {}

  get(context: Context): unknown {
    return context[SLOTS]?.get(this) ?? this.frozen.get(context);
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

const { prototype } = InstanceWrapper;
// oxlint-disable-next-line typescript/unbound-method -- it is called with its `this` below
const { setInstanceByContextId } = prototype;

prototype.setInstanceByContextId = function (context, slot, inquirerId) {
  const wrapper = Object(this);
  if (Object.isExtensible(context) && !(wrapper.values instanceof ContextSlots))
    wrapper.values = new ContextSlots(wrapper.values);
  setInstanceByContextId.call(this, context, slot, inquirerId);
};
