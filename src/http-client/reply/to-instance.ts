import type { Type } from '@nestjs/common';
import { getMetadataStorage } from 'class-validator';
import { randomUUID } from 'node:crypto';
import {
  MAX_VALIDATED_DEPTH,
  validateAs,
  type Checked,
  type Fault,
} from '../../common/index.js';
import { isRounded, withAdvice } from './long-integer.js';

const HIDDEN = `${randomUUID()}:`;
const READ_AS_TEXT =
  'Read an integer beyond 2^53 with @Type(() => String) and @IsString()';

/** Parsed JSON as a checked instance of `type`, with every field kept and no integer rounded. */
export function toInstance(type: Type<object>, data: unknown): Checked<object> {
  // class-transformer drops keys such as `valueOf`, and a key `constructor` misleads both it and
  // class-validator. So rename such keys while the two run.
  const hid = renameKeys(data, (key) =>
    key in Object.prototype ? HIDDEN + key : key,
  );
  const { value, faults } = validateAs(type, data, 'keep');
  if (faults.length === 0) findRounded(value, '', faults);
  if (hid) {
    for (const tree of [data, value])
      renameKeys(tree, (key) => key.replace(HIDDEN, ''));
  }
  return {
    value,
    faults: faults.map((fault) => withAdvice(fault, value, READ_AS_TEXT)),
  };
}

/** Renames keys in place and at any depth, keeping their order. Returns whether any key changed. */
function renameKeys(
  value: unknown,
  rename: (key: string) => string,
  depth = 0,
): boolean {
  if (!isTree(value) || depth > MAX_VALIDATED_DEPTH) return false;
  if (value instanceof Map) {
    const entries = [...value];
    value.clear();
    for (const [key, item] of entries)
      value.set(typeof key === 'string' ? rename(key) : key, item);
    return renameKeys([...value.values()], rename, depth);
  }
  let changed =
    !Array.isArray(value) &&
    Object.keys(value).some((key) => rename(key) !== key);
  for (const [key, field] of changed ? Object.entries(value) : []) {
    Reflect.deleteProperty(value, key);
    // Assigning to `__proto__` would set the prototype.
    Object.defineProperty(value, rename(key), {
      value: field,
      enumerable: true,
      writable: true,
      configurable: true,
    });
  }
  for (const child of Object.values(value))
    changed = renameKeys(child, rename, depth + 1) || changed;
  return changed;
}

/**
 * Adds a fault for each `@IsInt` field beyond 2^53. `@IsInt` accepts such a number, although
 * parsing `1.5e18` or `@Type(() => Number)` may have rounded it.
 */
function findRounded(
  value: object,
  parent: string,
  faults: Fault[],
  depth = 0,
): void {
  for (const key of Object.keys(value)) {
    const child: unknown = Reflect.get(value, key);
    if (!isTree(child) && !isRounded(child)) continue;
    const field = parent + key;
    if (
      (Array.isArray(child) ? child.some(isRounded) : isRounded(child)) &&
      mustBeInt(value, key)
    )
      faults.push({
        field,
        message: `${field} would be rounded. ${READ_AS_TEXT}`,
      });
    else if (isTree(child) && depth < MAX_VALIDATED_DEPTH)
      findRounded(child, `${field}.`, faults, depth + 1);
  }
}

function mustBeInt({ constructor }: object, key: string): boolean {
  return getMetadataStorage()
    .getTargetValidationMetadatas(constructor, '', true, false)
    .some(({ propertyName, name }) => propertyName === key && name === 'isInt');
}

function isTree(value: unknown): value is object {
  return (
    typeof value === 'object' && value !== null && !ArrayBuffer.isView(value)
  );
}
