import type { Type } from '@nestjs/common';
import { TransformationType } from 'class-transformer';
import { types } from 'node:util';
import {
  Executor,
  hasRules,
  isHidden,
  isTransformed,
  Nested,
} from './class-rules.js';

// A payload class's transforms and defaults must apply once. So an instance is built at the enqueue,
// unless it is one already, and is stored as it then stands. A run only gives it its classes back.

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
  // An instance of another class is only data to this one.
  const given =
    input instanceof type || 'toJSON' in input ? input : { ...input };
  return [
    Object(builder.transform(undefined, given, type)),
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
  for (const [field, value] of Object.entries(fieldsOf(built))) {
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
  const instance = Object(new type());
  for (const [field, value] of Object.entries(data)) {
    const nested = Nested.of(type, field, data);
    const restoreItem = (item: unknown): unknown => {
      if (Array.isArray(item)) return item.map(restoreItem);
      if (!nested || !isLiteral(item)) return item;
      const { [nested.droppedTag ?? '']: _tag, ...fields } = item;
      return restore(nested.typeOf(item), nested.droppedTag ? fields : item);
    };
    // As class-transformer does, leave methods and getters alone.
    if (!(field in Object.prototype) && typeof instance[field] !== 'function')
      Reflect.set(instance, field, nested ? restoreItem(value) : value);
  }
  return instance;
}

function fieldsOf(built: object): object {
  return 'toJSON' in built && typeof built.toJSON === 'function'
    ? Object(built.toJSON())
    : built;
}

export function isLiteral(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  // By its depth, since `Object` differs between contexts.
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

/** Whether storing gives the same back. */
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
