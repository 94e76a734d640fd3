// Reads and writes JSON files as people save them.
import { UsageError } from '../usage-error.js';

const BOM = '\uFEFF';

/** `name` is for the error. A byte order mark is allowed, as npm allows it. */
export function parseJson(text, name) {
  try {
    return JSON.parse(text.startsWith(BOM) ? text.slice(1) : text);
  } catch (error) {
    throw new UsageError(`${name} is not valid JSON: ${error.message}`);
  }
}

/** `value` as JSON with the indentation and the line endings of `original`, so that a diff shows only real changes. */
export function stringifyLike(original, value) {
  const indent = /^[ \t]+/m.exec(original)?.[0] ?? 2;
  const text = `${JSON.stringify(value, null, indent)}\n`;
  return original.includes('\r\n') ? text.replaceAll('\n', '\r\n') : text;
}
