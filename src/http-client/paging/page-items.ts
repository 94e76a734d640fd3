import { parentOf, valueAt } from './value-at.js';

/**
 * Returns the value at `path`, not yet validated. An empty list may be `null`, as Go writes it, or
 * left out, as proto3's JSON does, and both give `[]`.
 *
 * A wrong `path` or an error reply must not pass for an empty list. So the result is `undefined` if
 * the body holds an error, or if it holds another list of objects and no earlier page has proved
 * `path` right.
 */
export function itemsIn(
  body: unknown,
  path: string | undefined,
  isPathProven: boolean,
): unknown {
  const items = valueAt(body, path);
  if (items === null) return isFailure(body) ? undefined : [];
  if (items !== undefined || path === undefined) return items;
  const parent = parentOf(body, path);
  if (parent === undefined || isFailure(body)) return undefined;
  return isPathProven || !Object.values(parent).some(isListOfRecords)
    ? []
    : undefined;
}

function isFailure(body: unknown): boolean {
  return !!(valueAt(body, 'error') ?? valueAt(body, 'errors.0'));
}

function isListOfRecords(value: unknown): boolean {
  return Array.isArray(value) && typeof value[0] === 'object';
}
