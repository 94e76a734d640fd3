/** A view of `target` in which `changes` replace some members. The class and the events stay the same. */
export function overlay<T extends object>(
  target: T,
  changes: Record<string, unknown>,
): T {
  const view = new Proxy(target, {
    get(_, key) {
      if (Object.hasOwn(changes, key)) return Reflect.get(changes, key);
      const member: unknown = Reflect.get(target, key);
      const isMethod =
        typeof member === 'function' && !Object.hasOwn(target, key);
      if (!isMethod || key === 'constructor') return member;
      return (...args: unknown[]) => {
        const result: unknown = member.apply(target, args);
        // A chained call such as `on(...).query(...)` must stay on the view.
        return result === target ? view : result;
      };
    },
  });
  return view;
}
