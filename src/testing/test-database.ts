import { randomUUID } from 'node:crypto';
import { resolve } from 'node:path';
import pg from 'pg';
import { EmbeddedPostgres } from '../database/index.js';

export interface TestDatabase {
  url: string;
  /** Removes the database, cutting any connection that is still open. */
  drop(): Promise<void>;
}

/**
 * The global under which `nest-tasks-starter/jest-setup` keeps a list of leases, which it releases at
 * the end of the spec file. A lease in that list keeps the server running between the file's tests.
 */
const FILE_LEASES = Symbol.for('test server leases');

/** A lease on the embedded server that all tests share. The server runs while anybody holds one. */
export function acquireTestServer(): Promise<EmbeddedPostgres> {
  return EmbeddedPostgres.acquire(resolve('node_modules/.cache/test-postgres'));
}

/** An empty database on a real PostgreSQL server. */
export async function createTestDatabase(): Promise<TestDatabase> {
  const leases: EmbeddedPostgres[] | undefined = Reflect.get(
    globalThis,
    FILE_LEASES,
  );
  if (leases?.length === 0) leases.push(await acquireTestServer());
  const server = await acquireTestServer();
  const name = `test_${randomUUID().replaceAll('-', '')}`;
  await execute(
    server.url,
    // Nothing on this server has to outlive a power cut.
    'alter system set fsync = off',
    'select pg_reload_conf()',
    `create database ${name}`,
  );
  return {
    url: new URL(name, server.url).href,
    drop: async () => {
      await execute(server.url, `drop database if exists ${name} with (force)`);
      await server.release();
    },
  };
}

async function execute(url: string, ...statements: string[]): Promise<void> {
  const client = new pg.Client(url);
  await client.connect();
  try {
    for (const statement of statements) await client.query(statement);
  } finally {
    await client.end();
  }
}
