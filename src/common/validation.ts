import type { Type } from '@nestjs/common';
import { plainToInstance } from 'class-transformer';
import { validateSync, type ValidationError } from 'class-validator';

const MAX_FAULTS = 20;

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
  if (typeof plain !== 'object' || plain === null || Array.isArray(plain)) {
    const message = `expected an object for ${type.name}`;
    return { value: new type(), faults: [{ field: '', message }] };
  }
  const value = plainToInstance(type, plain);
  const errors = validateSync(value, {
    whitelist: unknownFields === 'reject',
    forbidNonWhitelisted: unknownFields === 'reject',
    forbidUnknownValues: false,
  });
  return { value, faults: toFaults(errors) };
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
