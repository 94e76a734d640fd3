import type { Type } from '@nestjs/common';
import { plainToInstance } from 'class-transformer';
import { validateSync, type ValidationError } from 'class-validator';

const MAX_FAULTS = 20;
// class-transformer recurses, and its time grows with the square of an object's fields.
const MAX_FIELDS = 5000;
export const MAX_VALIDATED_DEPTH = 100;

export interface Fault {
  /** The path of the field, such as `items.0.title`. */
  field: string;
  message: string;
}

/**
 * Makes an instance of `type` from plain data and checks it with class-validator. `unknownFields`
 * decides about fields that carry no validation decorator.
 */
export function validateAs<T extends object>(
  type: Type<T>,
  plain: unknown,
  unknownFields: 'keep' | 'reject',
): { value: T; faults: Fault[] } {
  const faults = shapeFault(type, plain);
  if (faults.length > 0)
    return { value: Object.create(type.prototype), faults };
  const value = plainToInstance(type, plain);
  return { value, faults: faultsOf(value, unknownFields) };
}

/** Checks an instance with class-validator. */
export function faultsOf(
  value: object,
  unknownFields: 'keep' | 'reject',
): Fault[] {
  const errors = validateSync(value, {
    whitelist: unknownFields === 'reject',
    forbidNonWhitelisted: unknownFields === 'reject',
    forbidUnknownValues: false,
  });
  return toFaults(errors);
}

/**
 * Refuses data that is not an object, or is too deep or too wide for class-transformer. Otherwise the
 * list is empty.
 */
export function shapeFault(type: Type<object>, plain: unknown): Fault[] {
  const isObject =
    typeof plain === 'object' && plain !== null && !Array.isArray(plain);
  const message = isObject
    ? sizeFault(plain, 1)
    : `expected an object for ${type.name}`;
  return message ? [{ field: '', message }] : [];
}

function sizeFault(value: object, depth: number): string | undefined {
  if (depth > MAX_VALIDATED_DEPTH)
    return `it is nested over ${MAX_VALIDATED_DEPTH} levels deep`;
  const children = Array.isArray(value) ? value : Object.values(value);
  if (children !== value && children.length > MAX_FIELDS)
    return `it has an object with over ${MAX_FIELDS} fields`;
  for (const child of children) {
    const fault =
      typeof child === 'object' &&
      child !== null &&
      sizeFault(child, depth + 1);
    if (fault) return fault;
  }
  return undefined;
}

/** Flattens class-validator's tree. The values are left out, since they may be secrets. */
export function toFaults(errors: ValidationError[], parent = ''): Fault[] {
  return errors.flatMap(({ property, constraints = {}, children = [] }) => {
    const field = parent + property;
    const own = Object.values(constraints).map((text) => ({
      field,
      message: text.startsWith(property) ? parent + text : `${field}: ${text}`,
    }));
    return [...own, ...toFaults(children, `${field}.`)];
  });
}

/** The first 20 faults as one line. */
export function describeFaults(faults: Fault[]): string {
  const shown = faults.slice(0, MAX_FAULTS).map((fault) => fault.message);
  const more = faults.length - shown.length;
  return shown.join('; ') + (more > 0 ? `; and ${more} more` : '');
}
