import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdtemp, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import pg from 'pg';
import request from 'supertest';
import { EmbeddedPostgres, freePort } from '../../src/database/index.js';
import { createTestDatabase, eventually } from '../../src/testing/index.js';
import { compiled, spawnApp, startApp } from '../support/app-process.js';
import { closeAfterEach } from '../support/cleanup.js';

const ENTRY = 'test/fixtures/crash.main.js';
const using = closeAfterEach();

/** A folder that only its owner can enter, with a space in its name. */
async function privateFolder() {
  const path = await mkdtemp(join(tmpdir(), 'my project '));
  const dataDir = join(path, '.data');
  const pidFile = join(dataDir, 'postgres/postmaster.pid');
  const close = async () => {
    if (existsSync(pidFile))
      await (await EmbeddedPostgres.acquire(dataDir)).release();
    await rm(path, { recursive: true });
  };
  return { path, dataDir, pidFile, close };
}

async function query(url: string, text: string) {
  const client = new pg.Client(url);
  await client.connect();
  try {
    return await client.query(text);
  } finally {
    await client.end();
  }
}

describe('The embedded server', () => {
  it('serves processes that start together, survives kill -9, and stops with the last of them', async () => {
    const { path: cwd, pidFile } = await using(privateFolder());
    const start = (env = {}) => using(startApp(ENTRY, env, { cwd }));
    const [api, worker] = await Promise.all([
      start({ ROLE: 'api' }),
      start({ ROLE: 'worker' }),
    ]);
    expect(
      [api, worker].filter((app) =>
        app.output().includes('Applied the migration'),
      ),
    ).toHaveLength(1);
    const serverPid = parseInt(await readFile(pidFile, 'utf8'), 10);

    expect(await worker.stop()).toBe(0);
    await request(api.url).get('/health/ready').expect(200);
    await api.stop('SIGKILL');

    const successor = await start();
    expect(parseInt(await readFile(pidFile, 'utf8'), 10)).toBe(serverPid);
    expect(successor.output()).not.toContain('Applied the migration');
    expect(await successor.stop('SIGINT')).toBe(0);
    expect(existsSync(pidFile)).toBe(false);
  });

  it('keeps its address between runs, unless the port is taken', async () => {
    const { dataDir } = await using(privateFolder());
    const run = async () => {
      const server = await EmbeddedPostgres.acquire(dataDir);
      await server.release();
      return server.url;
    };
    const url = await run();
    expect(await run()).toBe(url);

    const other = createServer().listen(Number(new URL(url).port), '127.0.0.1');
    await once(await using(other), 'listening');
    expect(await run()).not.toBe(url);
  });

  it('runs for as long as a command of with-database, whose exit code is passed on', async () => {
    const { path: cwd, pidFile } = await using(privateFolder());
    const code = `
      const client = new (require(${JSON.stringify(resolve('node_modules/pg'))}).Client)(process.env.DATABASE_URL);
      client.connect().then(() => client.query('select 7 as n')).then(({ rows }) => process.exit(rows[0].n));`;
    const { status } = spawnSync(
      process.execPath,
      [compiled('src/with-database.js'), process.execPath, '-e', code],
      { cwd, env: { PATH: process.env.PATH } },
    );
    expect(status).toBe(7);
    expect(existsSync(pidFile)).toBe(false);
  });

  it('keeps its data between runs, on loopback only, behind a password that only its user can read', async () => {
    const { dataDir } = await using(privateFolder());
    const first = await EmbeddedPostgres.acquire(dataDir);
    await query(first.url, 'create table kept as select 42 as answer');
    await first.release();

    const second = await EmbeddedPostgres.acquire(dataDir);
    await using({ close: () => second.release() });
    const { url } = second;
    const { rows } = await query(
      url,
      "select answer, current_setting('listen_addresses') as host from kept",
    );
    expect(rows).toEqual([{ answer: 42, host: '127.0.0.1' }]);
    await expect(
      query(
        Object.assign(new URL(url), { password: 'postgres' }).href,
        'select',
      ),
    ).rejects.toThrow('password');
    expect((await stat(join(dataDir, 'postgres/password'))).mode & 0o077).toBe(
      0,
    );
  });
});

describe('A start that fails', () => {
  async function failedStart(env: Record<string, string>, cwd = tmpdir()) {
    const app = await using(
      spawnApp(ENTRY, { LOG_LEVEL: 'error', ...env }, { cwd }),
    );
    expect(await app.exited).toBe(1);
    return app.output().trimEnd().split('\n');
  }

  it('lists every faulty setting, from the variables and from .env, without its value', async () => {
    const { path } = await using(privateFolder());
    await writeFile(
      join(path, '.env'),
      '\uFEFFexport ROLE="boss"\r\nREDIS_URL=\r\n',
      'utf16le',
    );
    expect(
      await failedStart(
        { PORT: '80x', DATABASE_URL: 'mysql://u:secret@db' },
        path,
      ),
    ).toEqual([
      'The settings are not valid:',
      '  - PORT must be a whole number from 0 to 65535',
      '  - ROLE must be one of all, api, worker',
      '  - DATABASE_URL must be a URL that starts with postgres:// or postgresql://',
    ]);
  });

  it('obeys a signal while it waits for another replica to migrate', async () => {
    const database = await createTestDatabase();
    await using({ close: () => database.drop() });
    const replica = new pg.Client(database.url);
    await replica.connect();
    await using({ close: () => replica.end() });
    await replica.query("select pg_advisory_lock(hashtext('migrations'))");

    const app = await using(spawnApp(ENTRY, { DATABASE_URL: database.url }));
    const waiters =
      "select from pg_stat_activity where datname = current_database() and wait_event = 'advisory'";
    await eventually(async () =>
      expect((await replica.query(waiters)).rowCount).toBe(1),
    );
    expect(await app.stop()).toBe(1);
    expect(app.output()).toBe(
      'Stopped by SIGTERM before start-up had finished.\n',
    );
  });

  it('says in one line that the port is taken', async () => {
    const database = await createTestDatabase();
    await using({ close: () => database.drop() });
    const taken = await using(createServer().listen(0, '127.0.0.1'));
    if (!taken.listening) await once(taken, 'listening');
    const PORT = String((taken.address() as AddressInfo).port);
    expect(await failedStart({ PORT, DATABASE_URL: database.url })).toEqual([
      expect.stringMatching(`^Cannot listen on port ${PORT} .*already in use`),
    ]);
  });

  it('says in one line that PostgreSQL is out of reach', async () => {
    const address = `127.0.0.1:${await freePort()}`;
    expect(
      await failedStart({
        DATABASE_URL: `postgres://app:secret@${address}/app`,
      }),
    ).toEqual([
      `Cannot connect to PostgreSQL at ${address} (DATABASE_URL): connect ECONNREFUSED ${address}`,
    ]);
  });

  it('says in one line that Redis is out of reach, and leaves no embedded server behind', async () => {
    const { path, pidFile } = await using(privateFolder());
    const address = `127.0.0.1:${await freePort()}`;
    expect(
      await failedStart({ REDIS_URL: `redis://:secret@${address}` }, path),
    ).toEqual([
      `Cannot connect to Redis at ${address} (REDIS_URL): connect ECONNREFUSED ${address}`,
    ]);
    expect(existsSync(pidFile)).toBe(false);
  });
});
