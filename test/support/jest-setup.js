// @nestjs/throttler is CommonJS and Nest is not. Node can require() an ES module, but Jest cannot
// before Node 24.9, so this hands such a require() the very module that `import` gives.
for (const name of ['@nestjs/common', '@nestjs/core']) {
  const module = await import(name);
  import.meta.jest.doMock(name, () => module);
}
