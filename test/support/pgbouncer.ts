import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmod, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort } from '../../src/database/index.js';
import { eventually } from '../../src/testing/eventually.js';
import { execute } from './sql.js';

/** A PgBouncer in transaction mode in front of one database, with its defaults otherwise. */
export async function startPgBouncer(databaseUrl: string) {
  const { hostname, port, pathname, username, password } = new URL(databaseUrl);
  const [ownPort, dir] = [
    await freePort(),
    await mkdtemp(join(tmpdir(), 'pgbouncer-')),
  ];
  await chmod(dir, 0o755);
  const lines = [
    '[databases]',
    `app = host=${hostname} port=${port} dbname=${pathname.slice(1)} user=${username} password=${password}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${ownPort}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    'default_pool_size = 5',
  ];
  await writeFile(join(dir, 'pgbouncer.ini'), lines.join('\n'));
  const asNobody = process.getuid?.() === 0 ? ['-u', 'nobody'] : [];
  const child = spawn('pgbouncer', [...asNobody, join(dir, 'pgbouncer.ini')], {
    stdio: 'ignore',
  });
  const exited = once(child, 'exit');
  const url = `postgres://app@127.0.0.1:${ownPort}/app`;
  await eventually(() => execute(url, 'select 1'));
  return {
    url,
    async close() {
      child.kill('SIGKILL');
      await exited;
      await rm(dir, { recursive: true });
    },
  };
}
