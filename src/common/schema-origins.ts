import { fieldOf } from './errors.js';
import type { Schema } from './schema.js';

// Remembers which objects are the output of a schema. A route may validate a body with a schema and
// then enqueue that body. The task must not apply the schema's transforms a second time.

/** How many levels of an output are remembered. Two reach `body.items[0]`. */
const MAX_DEPTH = 2;

export interface Origin {
  /** The schema that made the object. It is unset for a nested object, whose own schema cannot be known. */
  schema?: Schema;
  /** The value at the same place in the schema's input. */
  input: unknown;
  /**
   * The object as the schema made it, as text from `show`. It reveals whether the object was changed
   * later.
   */
  shown?: string;
}

const origins = new WeakMap<object, Origin>();

export function noteOrigin(
  output: unknown,
  input: unknown,
  schema?: Schema,
  depth = 0,
): void {
  if (typeof output !== 'object' || output === null) return;
  origins.set(output, { schema, input, shown: show(output) });
  if (depth === MAX_DEPTH || ArrayBuffer.isView(output)) return;
  for (const [field, part] of Object.entries(output))
    noteOrigin(part, fieldOf(input, field), undefined, depth + 1);
}

export function originOf(value: unknown): Origin | undefined {
  return origins.get(Object(value));
}

/** Text by which two values can be compared. It is `undefined` for a value with a circular reference. */
export function show(value: unknown): string | undefined {
  try {
    return JSON.stringify(value, (_key, item: unknown) => {
      if (typeof item === 'bigint') return `${item}n`;
      return item instanceof Set || item instanceof Map ? [...item] : item;
    });
  } catch {
    return undefined;
  }
}
