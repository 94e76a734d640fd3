import { Redis } from 'ioredis';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort } from '../../src/database/index.js';
import { eventually } from '../../src/testing/eventually.js';

/** A redis-server of its own on loopback, which keeps nothing on disk. */
export async function startRedis(...settings: string[]) {
  const port = await freePort();
  const dir = await mkdtemp(join(tmpdir(), 'redis-'));
  const args = [
    '--bind',
    '127.0.0.1',
    '--port',
    String(port),
    '--save',
    '',
    '--dir',
    dir,
  ];
  const child = spawn('redis-server', [...settings, ...args], {
    stdio: 'ignore',
  });
  const exited = once(child, 'exit');
  const url = `redis://127.0.0.1:${port}`;
  await eventually(async () => {
    const client = new Redis(url, {
      lazyConnect: true,
      retryStrategy: () => null,
    });
    await client.on('error', () => {}).connect();
    client.disconnect();
  });
  return {
    url,
    async stop() {
      child.kill('SIGKILL');
      await exited;
      await rm(dir, { recursive: true });
    },
  };
}
