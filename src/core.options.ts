import {
  Module,
  type DynamicModule,
  type FactoryProvider,
  type ModuleMetadata,
} from '@nestjs/common';
import type { BackgroundTaskOptions } from './background-task/index.js';
import { APP_NAME, DEFAULT_APP_NAME, StartupError } from './common/index.js';
import type { DatabaseOptions } from './database/index.js';
import { WEB_OPTIONS, type WebOptions } from './web/index.js';

/**
 * An option that is given here overrides its setting. For example, `database.url` overrides
 * `DATABASE_URL`.
 */
export interface CoreOptions {
  /** The title of the API's docs, the service name of traces, and the `User-Agent` of clients. */
  name?: string;
  database?: DatabaseOptions;
  tasks?: BackgroundTaskOptions;
  web?: WebOptions;
}

/**
 * Chooses the optional modules. Nest builds its module graph before it calls any factory, so these
 * choices cannot come from `useFactory`.
 */
export interface CoreParts {
  /** `false` leaves out the console at `/admin`, and what each process records for it. */
  console?: boolean;
}

export type CoreOptionsFactory = Pick<ModuleMetadata, 'imports'> &
  Pick<FactoryProvider<CoreOptions>, 'useFactory' | 'inject'>;

export const CORE_OPTIONS = Symbol('CORE_OPTIONS');

@Module({})
class CoreOptionsModule {}

/** Makes the options injectable in the modules that `CoreModule` imports. */
export function provideOptions({
  imports,
  useFactory,
  inject,
}: CoreOptionsFactory): DynamicModule {
  return {
    module: CoreOptionsModule,
    global: true,
    imports,
    providers: [
      { provide: CORE_OPTIONS, useFactory, inject },
      { provide: APP_NAME, inject: [CORE_OPTIONS], useFactory: nameOf },
      {
        provide: WEB_OPTIONS,
        inject: [CORE_OPTIONS],
        useFactory: ({ web = {} }: CoreOptions) => web,
      },
    ],
    exports: [CORE_OPTIONS, APP_NAME, WEB_OPTIONS],
  };
}

/**
 * Clients send the name in `User-Agent`, where any character but printable ASCII would fail every call.
 */
function nameOf({ name = DEFAULT_APP_NAME }: CoreOptions): string {
  if (/^[!-~][ -~]{0,99}$/.test(name)) return name;
  throw new StartupError(
    'CoreModule: name must be 1 to 100 printable ASCII characters.',
  );
}
