/**
 * The value at a path such as `meta.next`. A key may itself contain dots, as `@odata.nextLink`
 * does. So each dot is tried both as part of a key and as a separator, with the longest key first.
 */
export function valueAt(body: unknown, path?: string): unknown {
  if (path === undefined) return body;
  if (typeof body !== 'object' || body === null) return undefined;
  for (let end = path.length; end > 0; end = path.lastIndexOf('.', end - 1)) {
    const key = path.slice(0, end);
    const rest = end < path.length ? path.slice(end + 1) : undefined;
    const value = Object.hasOwn(body, key)
      ? valueAt(Reflect.get(body, key), rest)
      : undefined;
    if (value !== undefined) return value;
  }
  return undefined;
}

/**
 * For a `path` that has no value, returns the innermost object that exists along it. For
 * `meta.next` in `{ meta: {} }`, that is `meta`. Returns `undefined` if no body of this shape could
 * have the path, as when it leads into a string, or into an array by anything but an index.
 */
export function parentOf(body: unknown, path: string): object | undefined {
  if (typeof body !== 'object' || body === null) return undefined;
  for (
    let end = path.lastIndexOf('.');
    end > 0;
    end = path.lastIndexOf('.', end - 1)
  ) {
    const inner = valueAt(body, path.slice(0, end)) ?? undefined;
    if (inner !== undefined) return parentOf(inner, path.slice(end + 1));
  }
  const isKey = Array.isArray(body)
    ? /^\d+(\.|$)/.test(path)
    : !/^\$\.|[[\]]/.test(path);
  return isKey ? body : undefined;
}
