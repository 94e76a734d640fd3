import { randomUUID } from 'node:crypto';
import { resolve } from 'node:path';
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
  await turnOffFsync(server);
  await server.query(`create database ${name}`);
  let dropped: Promise<void> | undefined;
  return {
    url: new URL(name, server.url).href,
    drop: () =>
      (dropped ??= server
        .query(`drop database if exists ${name} with (force)`)
        .then(() => server.release())),
  };
}

/** Nothing on the test server has to outlive a power cut. */
async function turnOffFsync(server: EmbeddedPostgres): Promise<void> {
  const { rows } = await server.query<{ fsync: string }>('show fsync');
  // A reload makes every session on the server read its settings again, so it is done only once.
  if (rows[0].fsync === 'off') return;
  await server.query('alter system set fsync = off');
  await server.query('select pg_reload_conf()');
}
