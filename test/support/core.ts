import { ConfigModule, Settings } from '../../src/config/index.js';
import { CoreModule } from '../../src/core.module.js';
import { createTestApp, type TestAppOptions } from '../../src/testing/index.js';

/** The starter without its examples, so that these tests outlive them. */
export const coreImports = () => [ConfigModule.forRoot([Settings]), CoreModule];

export function createCoreApp(options: TestAppOptions = {}) {
  return createTestApp({
    ...options,
    imports: [...coreImports(), ...(options.imports ?? [])],
  });
}
