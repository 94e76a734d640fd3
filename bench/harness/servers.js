import { Redis } from 'ioredis';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import pg from 'pg';
import { until } from '../shared/load.js';
import { defer } from './cleanup.js';

/** The starter's embedded server, with PostgreSQL's default durability. */
export async function startPostgres(folder) {
  const { EmbeddedPostgres } = await import(
    pathToFileURL(join(folder, 'src/database/index.js')).href
  );
  const server = await EmbeddedPostgres.acquire(folder);
  defer(() => server.release());
  const admin = await connect(server.url);
  const { rows } = await admin.query(
    `select format('PostgreSQL %s (fsync %s, synchronous_commit %s)', current_setting('server_version'),
      current_setting('fsync'), current_setting('synchronous_commit')) as description`,
  );
  return { url: server.url, admin, description: rows[0].description };
}

export async function connect(url) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  defer(() => client.end());
  return client;
}

/** Gives `undefined` when Redis is not installed. */
export async function startRedis(folder) {
  const { error, stdout } = spawnSync('redis-server', ['--version'], {
    encoding: 'utf8',
  });
  if (error) return undefined;
  const port = await freePort();
  const args = [
    '--bind',
    '127.0.0.1',
    '--port',
    String(port),
    '--save',
    '',
    '--dir',
    folder,
  ];
  killLater(spawn('redis-server', args, { stdio: 'ignore' }));
  const url = `redis://127.0.0.1:${port}`;
  const admin = new Redis(url).on('error', () => {});
  defer(() => admin.disconnect());
  await until('Redis answers', () => admin.status === 'ready');
  return {
    url,
    admin,
    description: `Redis ${/v=(\S+)/.exec(stdout)?.[1]} (no persistence)`,
  };
}

export function killLater(child) {
  const exited = new Promise((resolve) =>
    child.on('exit', resolve).on('error', resolve),
  );
  defer(() => {
    child.kill('SIGKILL');
    return exited;
  });
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}
