/** `target` as it is, with its class and its events, except for the members in `changes`. */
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
        return result === target ? view : result; // as from on()
      };
    },
  });
  return view;
}
