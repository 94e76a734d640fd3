import { createTestDatabase } from '../../src/testing/index.js';
import { startRedis } from './redis.js';

export type Backend = 'PostgreSQL' | 'Redis';

/** Declares the same tests once for each queue backend. */
export function describeOnBackends(
  title: string,
  tests: (backend: Backend) => void,
) {
  describe(`${title} on PostgreSQL`, () => tests('PostgreSQL'));
  describeOnRedis(`${title} on Redis`, () => tests('Redis'));
}

/** `describe` for tests that need this program. */
export const describeWith = (program: string) =>
  process.env.MISSING_SERVERS?.includes(program) ? describe.skip : describe;

export const describeOnRedis = describeWith('redis-server');

/** An empty database, with an empty Redis for that backend, and the settings that lead to them. */
export async function createStores(backend: Backend) {
  const database = await createTestDatabase();
  const redis = backend === 'Redis' ? await startRedis() : undefined;
  return {
    env: { DATABASE_URL: database.url, REDIS_URL: redis?.url },
    async close() {
      await redis?.stop();
      await database.drop();
    },
  };
}

export type Stores = Awaited<ReturnType<typeof createStores>>;
