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
