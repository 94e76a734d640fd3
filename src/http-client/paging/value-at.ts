/**
 * The value at a path such as `meta.next`. A key may hold dots itself, as `@odata.nextLink` does,
 * so each dot is tried both ways, the longest key first.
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
 * For a `path` that has no value: the innermost object on its way, which could have held the rest of
 * it. `undefined` if no body of this shape could have the path, as when it leads into a string, or
 * into an array by anything but an index.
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
