import type { Schema } from './schema.js';

// Remembers what a schema has made, so that whoever gets it next does not transform it again.

/** Far enough for `body.items[0]`. */
const MAX_DEPTH = 2;

export interface Origin {
  /** Only for a whole output. Which schema made a part of one cannot be known. */
  schema?: Schema;
  /** What stood in its place in the input. */
  input: unknown;
  /** The output as it was made, by `show`. */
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
    noteOrigin(part, Object(input)[field], undefined, depth + 1);
}

export function originOf(value: unknown): Origin | undefined {
  return origins.get(Object(value));
}

/** Text by which to compare two values. Nothing for one that holds itself. */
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
