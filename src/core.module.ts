import { Module, type DynamicModule, type Type } from '@nestjs/common';
import { AuthModule } from './auth/index.js';
import { BackgroundTaskModule } from './background-task/index.js';
import { StartupError, type OperatorRoles } from './common/index.js';
import { Settings } from './config/index.js';
import { ConsoleModule } from './console/index.js';
import {
  CORE_OPTIONS,
  provideOptions,
  type CoreOptions,
  type CoreOptionsFactory,
  type CoreParts,
} from './core.options.js';
import { DatabaseModule } from './database/index.js';
import { HealthModule } from './health/index.js';
import { ObservabilityModule } from './observability/index.js';
import { ScopeModule } from './scope/index.js';
import { WebModule } from './web/index.js';

export type { CoreOptions, CoreOptionsFactory, CoreParts };

/**
 * The module that `forRoot` returns. If it returned `CoreModule` itself, Nest would also load that
 * class's imports, which have the default options.
 */
@Module({})
class ConfiguredCoreModule {}

/** The starter's own modules, set up from `Settings` and any options. Yours go in `AppModule`. */
@Module({ imports: modulesFor({ useFactory: () => ({}) }) })
export class CoreModule {
  static forRoot(options: CoreOptions & CoreParts): DynamicModule {
    return this.forRootAsync({
      console: options.console,
      useFactory: () => options,
    });
  }

  /** For options that come from providers, such as your own settings. */
  static forRootAsync(options: CoreOptionsFactory & CoreParts): DynamicModule {
    return { module: ConfiguredCoreModule, imports: modulesFor(options) };
  }
}

function modulesFor(
  options: CoreOptionsFactory & CoreParts,
): (Type | DynamicModule)[] {
  return [
    provideOptions(options),
    ScopeModule.forRootAsync({
      inject: [Settings],
      useFactory: (settings: Settings) => ({
        shutdownGraceMs: settings.SHUTDOWN_GRACE_MS,
      }),
    }),
    DatabaseModule.forRootAsync({
      inject: [Settings, CORE_OPTIONS],
      useFactory: (settings: Settings, { database }: CoreOptions) => ({
        url: settings.DATABASE_URL,
        dataDir: settings.DATA_DIR,
        poolSize: settings.DATABASE_POOL_SIZE,
        queryTimeoutMs: settings.DATABASE_QUERY_TIMEOUT_MS,
        ...definedIn(database),
      }),
    }),
    BackgroundTaskModule.forRootAsync({
      inject: [Settings, CORE_OPTIONS],
      useFactory: (settings: Settings, { tasks }: CoreOptions) => ({
        redisUrl: settings.REDIS_URL,
        prefix: settings.TASK_PREFIX,
        runTasks: settings.ROLE !== 'api',
        queues:
          settings.TASK_QUEUES.length > 0 ? settings.TASK_QUEUES : undefined,
        concurrency: settings.TASK_CONCURRENCY,
        stallMs: settings.TASK_STALL_MS,
        poolSize: settings.DATABASE_POOL_SIZE,
        maxBacklog: settings.TASK_MAX_BACKLOG,
        maxStreamsPerCaller: settings.MAX_STREAMS_PER_CALLER,
        ...settings.operatorRoles,
        ...definedIn(refuseRolesIn(tasks)),
      }),
    }),
    AuthModule.forRootAsync({
      inject: [Settings],
      useFactory: (settings: Settings) => ({
        apiKeys: settings.API_KEYS,
        jwt: settings.jwt,
        ...settings.operatorRoles,
        localAdmin: settings.isLocal,
        localOrigins: settings.CORS_ORIGINS,
      }),
    }),
    WebModule,
    HealthModule,
    ObservabilityModule,
    ...(options.console === false ? [] : [ConsoleModule]),
  ];
}

/** `API_KEYS` is checked against the roles in `Settings`, so an option must not replace them. */
function refuseRolesIn(tasks: OperatorRoles = {}): object {
  if (tasks.operatorRole === undefined && tasks.viewerRole === undefined)
    return tasks;
  throw new StartupError(
    'CoreModule: set OPERATOR_ROLE and VIEWER_ROLE instead of the options tasks.operatorRole and tasks.viewerRole.',
  );
}

/** Leaves out the options that are `undefined`, so that they do not erase a setting. */
function definedIn(options: object = {}): object {
  return Object.fromEntries(
    Object.entries(options).filter(([, value]) => value !== undefined),
  );
}
