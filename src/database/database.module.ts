import {
  ConfigurableModuleBuilder,
  Global,
  Logger,
  Module,
  type DynamicModule,
} from '@nestjs/common';
import { DiscoveryModule, DiscoveryService } from '@nestjs/core';
import { addressOf, SharedLimitStore, StartupError } from '../common/index.js';
import { ApplicationLifetime, ScopeCoreModule } from '../scope/index.js';
import {
  explainConnectFailure,
  severalHostsFault,
} from './connection-faults.js';
import { Database } from './database.service.js';
import { EmbeddedPostgres } from './embedded/embedded-postgres.js';
import { PostgresLimitStore } from './limits/postgres-limit-store.js';
import { createSharedLimits } from './limits/shared-limits.migration.js';
import { migrate, MigrationSet, type Migration } from './migrations.js';
import { createPool } from './pool.js';
import { UnitOfWork } from './unit-of-work.service.js';

export interface DatabaseOptions {
  /** The PostgreSQL server. Without it, an embedded one runs in `dataDir`. */
  url?: string;
  /** `.data` by default. */
  dataDir?: string;
  /** The most connections for the application's own queries. 10 by default. */
  poolSize?: number;
  /** How long a query may wait for a connection. 2.5 seconds by default. */
  connectTimeoutMs?: number;
  /** How long a query's answer is waited for, except in migrations. 60 seconds by default. */
  queryTimeoutMs?: number;
}

const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN } =
  new ConfigurableModuleBuilder<DatabaseOptions>()
    .setClassMethodName('forRoot')
    .build();

/** The token of the options, for tests that point an application at another database. */
export const DATABASE_OPTIONS = MODULE_OPTIONS_TOKEN;

@Module({})
class MigrationsModule {}

/** Provides `UnitOfWork` and `Database` everywhere, on a database that is already migrated. */
@Global()
@Module({
  imports: [ScopeCoreModule, DiscoveryModule],
  providers: [
    UnitOfWork,
    { provide: SharedLimitStore, useClass: PostgresLimitStore },
    { provide: MigrationSet, useValue: new MigrationSet([createSharedLimits]) },
    {
      provide: Database,
      inject: [DATABASE_OPTIONS, ApplicationLifetime, DiscoveryService],
      useFactory: openDatabase,
    },
  ],
  exports: [Database, UnitOfWork],
})
export class DatabaseModule extends ConfigurableModuleClass {
  /** Adds a module's migrations to those that run at start. */
  static forFeature(migrations: Migration[]): DynamicModule {
    return {
      module: MigrationsModule,
      providers: [
        { provide: MigrationSet, useValue: new MigrationSet(migrations) },
      ],
    };
  }
}

async function openDatabase(
  options: DatabaseOptions,
  lifetime: ApplicationLifetime,
  discovery: DiscoveryService,
): Promise<Database> {
  const url =
    options.url ?? (await startEmbedded(options.dataDir ?? '.data', lifetime));
  const migrations = discovery
    .getProviders()
    .flatMap(({ instance }) =>
      instance instanceof MigrationSet ? instance.migrations : [],
    );
  await prepare(url, migrations);

  const pool = createPool({
    connectionString: url,
    max: options.poolSize ?? 10,
    connectionTimeoutMillis: options.connectTimeoutMs ?? 2500,
    query_timeout: options.queryTimeoutMs ?? 60_000,
  });
  lifetime.onShutdown('close', () => pool.end());
  return new Database(url, pool);
}

/**
 * Checks that the server is reachable, and migrates. It uses a separate pool with no query timeout,
 * because a migration may take long.
 */
async function prepare(url: string, migrations: Migration[]): Promise<void> {
  const fault = severalHostsFault(url);
  if (fault) throw new StartupError(`DATABASE_URL ${fault}.`);
  const pool = createPool({
    connectionString: url,
    connectionTimeoutMillis: 10_000,
  });
  try {
    await pool.query('select 1').catch((error: unknown) => {
      throw new StartupError(
        `Cannot connect to PostgreSQL at ${addressOf(url)} (DATABASE_URL): ${explainConnectFailure(error)}`,
      );
    });
    await migrate(new Database(url, pool), migrations);
  } finally {
    await pool.end();
  }
}

async function startEmbedded(
  dataDir: string,
  lifetime: ApplicationLifetime,
): Promise<string> {
  const server = await EmbeddedPostgres.acquire(dataDir);
  lifetime.onShutdown('close', () => server.release());
  new Logger('Database').log(
    `Using the embedded PostgreSQL at ${addressOf(server.url)}, with its data in ${dataDir}`,
  );
  return server.url;
}
