import { Logger } from '@nestjs/common';
import { messageOf, StartupError } from '../../common/index.js';
import type { Database } from '../../database/index.js';
import type { ApplicationLifetime } from '../../scope/index.js';
import type { TaskSettings } from '../background-task.options.js';
import type { FleetLocks } from './fleet-locks.service.js';
import { PostgresBackend } from './postgres/postgres.backend.js';
import type { QueueBackend } from './queue-backend.js';
import { RedisBackend } from './redis/redis.backend.js';
import { TaskDatabase } from './task-database.js';

export async function openTaskDatabase(
  { poolSize }: TaskSettings,
  { url }: Database,
  lifetime: ApplicationLifetime,
): Promise<TaskDatabase> {
  const database = new TaskDatabase(url, poolSize);
  lifetime.onShutdown('close', () => database.pool.end());
  await database.open().catch((error: unknown) => {
    throw new StartupError(
      `Cannot connect to PostgreSQL (DATABASE_URL): ${messageOf(error)}`,
    );
  });
  return database;
}

export async function openBackend(
  { redisUrl, prefix }: TaskSettings,
  database: TaskDatabase,
  locks: FleetLocks,
  lifetime: ApplicationLifetime,
): Promise<QueueBackend> {
  const backend = redisUrl
    ? new RedisBackend(redisUrl, prefix)
    : new PostgresBackend(database, locks, prefix);
  lifetime.onShutdown('close', () => backend.close());
  await backend.open();
  lifetime.onStarted(async () => {
    // Only a warning is of interest here. Readiness reports an outage.
    const warning = await backend.check().catch(() => undefined);
    if (warning) new Logger('BackgroundTask').warn(warning);
  });
  return backend;
}
