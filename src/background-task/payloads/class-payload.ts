import type { Type } from '@nestjs/common';
import { TransformationType } from 'class-transformer';
import { types } from 'node:util';
import { fieldOf } from '../../common/index.js';
import {
  Executor,
  hasRules,
  isHidden,
  isTransformed,
  Nested,
} from '../class-rules.js';

// A payload class's transforms and defaults must apply exactly once. That takes three steps:
// - `build` makes an instance at the enqueue, unless the payload is an instance already.
// - `flatten` turns that instance into the plain data that is stored.
// - `restore` gives the stored data its classes back for a run, without running any transform.

/** What `flatten` has met. */
export interface Findings {
  /** A field that building the stored data again would change. */
  transformed?: boolean;
  /** A field that was made into something which plain data cannot hold, such as a `Set` or a decimal. */
  exotic?: boolean;
}

/** `plainToInstance`, except that an instance, at any depth, is taken as built. */
class Builder extends Executor {
  metInstance = false;

  constructor() {
    super(TransformationType.PLAIN_TO_CLASS, { exposeUnsetFields: false });
  }

  override transform(
    source: unknown,
    value: unknown,
    type: unknown,
    ...rest: unknown[]
  ): unknown {
    if (!isInstance(value))
      return super.transform(source, value, type, ...rest);
    this.metInstance = true;
    const own = value.constructor as Type;
    if (!hasRules(own) || 'toJSON' in value) return value;
    const fields = Object.entries(value).map(([field, child]) => {
      const nested = Nested.of(own, field, value);
      const build = (item: unknown): unknown => {
        if (!nested || !isLiteral(item) || isTransformed(own, field))
          return item;
        return this.transform(undefined, item, nested.typeOf(item));
      };
      return [field, Array.isArray(child) ? child.map(build) : build(child)];
    });
    return Object.assign(
      Object.create(own.prototype),
      Object.fromEntries(fields),
    );
  }
}

/** The instance that the task is to get, and whether any of it came as an instance. */
export function build(
  type: Type<object>,
  input: object,
): [built: object, metInstance: boolean] {
  if (!hasRules(type)) return [input, false];
  const builder = new Builder();
  // An instance of another class has not been through this class's transforms, so it is treated as plain data.
  const source =
    input instanceof type || 'toJSON' in input ? input : { ...input };
  return [
    asObject(builder.transform(undefined, source, type)),
    builder.metInstance,
  ];
}

/** A built instance's fields, with the defaults for those that it lacks. */
export function flatten(
  type: Type<object>,
  built: object,
  findings: Findings,
): object {
  const data: Record<string, unknown> = { ...new type() };
  for (const [field, value] of Object.entries(shownFieldsOf(built))) {
    if (value !== undefined)
      Object.defineProperty(data, field, {
        value,
        enumerable: true,
        writable: true,
        configurable: true,
      });
  }
  for (const [field, value] of Object.entries(data)) {
    if (typeof value === 'function' && !Object.hasOwn(built, field))
      delete data[field];
    else if (
      built instanceof type
        ? isHidden(type, field, 'in')
        : isHidden(built.constructor as Type, field, 'out')
    )
      delete data[field];
    else if (hasRules(type))
      data[field] = flattenField(type, field, value, built, findings);
  }
  return data;
}

function flattenField(
  type: Type,
  field: string,
  value: unknown,
  parent: object,
  findings: Findings,
): unknown {
  const nested = Nested.of(type, field, parent);
  const transformed = isTransformed(type, field);
  findings.transformed ||= transformed;
  const flattenItem = (item: unknown): unknown => {
    if (Array.isArray(item)) return item.map(flattenItem);
    if (
      nested &&
      isInstance(item) &&
      !nested.isCollection &&
      item instanceof nested.typeOf(item) &&
      !(transformed && 'toJSON' in item)
    ) {
      const data = flatten(nested.typeOf(item), item, findings);
      const [tag, subType] = [nested.droppedTag, nested.subTypeOf(item)];
      return tag && subType ? { ...data, [tag]: subType.name } : data;
    }
    if ((transformed || nested) && !isPlainData(item)) findings.exotic = true;
    return item;
  };
  return flattenItem(value);
}

/** Gives stored data its classes, and runs none of their transforms. */
export function restore<T extends object>(type: Type<T>, data: object): T {
  const instance = new type();
  for (const [field, value] of Object.entries(data)) {
    const nested = Nested.of(type, field, data);
    const restoreItem = (item: unknown): unknown => {
      if (Array.isArray(item)) return item.map(restoreItem);
      if (!nested || !isLiteral(item)) return item;
      const { [nested.droppedTag ?? '']: _tag, ...fields } = item;
      return restore(nested.typeOf(item), nested.droppedTag ? fields : item);
    };
    // As class-transformer does, leave methods and getters alone.
    if (
      !(field in Object.prototype) &&
      typeof fieldOf(instance, field) !== 'function'
    )
      Reflect.set(instance, field, nested ? restoreItem(value) : value);
  }
  return instance;
}

function shownFieldsOf(built: object): object {
  return 'toJSON' in built && typeof built.toJSON === 'function'
    ? asObject(built.toJSON())
    : built;
}

function asObject(value: unknown): object {
  return typeof value === 'object' && value !== null ? value : {};
}

/** A copy of the value's own fields. Anything but an object has none. */
export function fieldsOf(value: unknown): Record<string, unknown> {
  return { ...asObject(value) };
}

export function isLiteral(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  // The length of the prototype chain is checked, since each V8 context, such as Jest's, has its own `Object`.
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

function isInstance(value: unknown): value is object {
  return (
    typeof value === 'object' &&
    value !== null &&
    !isLiteral(value) &&
    !Array.isArray(value) &&
    !types.isDate(value)
  );
}

/** Whether the value comes back unchanged after it has been stored. */
export function isPlainData(value: unknown, parents: unknown[] = []): boolean {
  if (Array.isArray(value) || isLiteral(value)) {
    return (
      !parents.includes(value) &&
      !(Array.isArray(value) && value.includes(undefined)) &&
      Object.values(value).every((child) =>
        isPlainData(child, [...parents, value]),
      )
    );
  }
  return !isInstance(value) && typeof value !== 'bigint';
}
