import { Module } from '@nestjs/common';
import { AuthModule } from './auth/index.js';
import { BackgroundTaskModule } from './background-task/index.js';
import { Settings } from './config/index.js';
import { ConsoleModule } from './console/index.js';
import { DatabaseModule } from './database/index.js';
import { HealthModule } from './health/index.js';
import { ObservabilityModule } from './observability/index.js';
import { ScopeModule } from './scope/index.js';
import { WebModule } from './web/index.js';

/** The starter's own modules, set up from `Settings`. Yours go in `AppModule`. */
@Module({
  imports: [
    ScopeModule.forRootAsync({
      inject: [Settings],
      useFactory: (settings: Settings) => ({
        shutdownGraceMs: settings.SHUTDOWN_GRACE_MS,
      }),
    }),
    DatabaseModule.forRootAsync({
      inject: [Settings],
      useFactory: (settings: Settings) => ({
        url: settings.DATABASE_URL,
        dataDir: settings.DATA_DIR,
        poolSize: settings.DATABASE_POOL_SIZE,
        queryTimeoutMs: settings.DATABASE_QUERY_TIMEOUT_MS,
      }),
    }),
    BackgroundTaskModule.forRootAsync({
      inject: [Settings],
      useFactory: (settings: Settings) => ({
        redisUrl: settings.REDIS_URL,
        prefix: settings.TASK_PREFIX,
        runTasks: settings.ROLE !== 'api',
        concurrency: settings.TASK_CONCURRENCY,
        stallMs: settings.TASK_STALL_MS,
        poolSize: settings.DATABASE_POOL_SIZE,
        maxBacklog: settings.TASK_MAX_BACKLOG,
        maxStreamsPerCaller: settings.MAX_STREAMS_PER_CALLER,
      }),
    }),
    AuthModule.forRootAsync({
      inject: [Settings],
      useFactory: (settings: Settings) => ({
        apiKeys: settings.API_KEYS,
        jwt: settings.jwt,
        localAdmin: settings.isLocal,
        localOrigins: settings.CORS_ORIGINS,
      }),
    }),
    WebModule,
    HealthModule,
    ObservabilityModule,
    ConsoleModule,
  ],
})
export class CoreModule {}
