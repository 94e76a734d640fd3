/** Call it inside `describe`. What is passed to the result is closed after each test, newest first. */
export function closeAfterEach() {
  const open: { close(): unknown }[] = [];
  afterEach(async () => {
    for (const resource of open.splice(0).reverse()) await resource.close();
  });
  return async <T extends { close(): unknown }>(opening: T | Promise<T>) => {
    const resource = await opening;
    open.push(resource);
    return resource;
  };
}
