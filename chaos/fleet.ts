import { Redis } from 'ioredis';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import pg from 'pg';
import {
  findBinaries,
  SERVER_USER,
} from '../src/database/embedded/binaries.js';
import { Cluster } from '../src/database/embedded/cluster.js';
import { Ledger } from './ledger.js';
import { Proxy } from './proxy.js';
import { Service } from './service.js';
import { Upstream } from './upstream.js';

export type Backend = 'postgres' | 'redis';

/** Each is its own API key. */
export const CALLERS = Array.from({ length: 8 }, (_, index) => `user${index}`);

export const ADMIN = 'operator';

const APP = fileURLToPath(new URL('app/main.js', import.meta.url));
const POSTGRES = join(await findBinaries(), 'postgres');

/** Two API processes, three workers, and the servers that they reach through proxies. */
export class Fleet {
  private readonly folder = mkdtempSync(join(tmpdir(), 'chaos-'));
  private readonly cluster = new Cluster(join(this.folder, 'postgres'));
  private password = '';
  private env: NodeJS.ProcessEnv = {};

  readonly ledger = new Ledger(join(this.folder, 'ledger.ndjson'));
  readonly upstream = new Upstream(this.ledger);
  readonly apis = [1, 2].map((n) => this.app('api', n));
  readonly workers = [1, 2, 3].map((n) => this.app('worker', n));

  readonly postgres: Service = new Service('PostgreSQL', {
    command: (port) => [
      POSTGRES,
      `-D . -p ${port} -h 127.0.0.1 -N 500 -c unix_socket_directories= -c fsync=on -c synchronous_commit=on`.split(
        ' ',
      ),
      { ...SERVER_USER, cwd: this.cluster.directory, env: { LC_ALL: 'C' } },
    ],
    probe: (port) => this.query('select 1', port),
    crashSignal: 'SIGQUIT', // no checkpoint, so the next start recovers from the log
  });

  readonly redis = new Service('Redis', {
    command: (port) => [
      'redis-server',
      `--port ${port} --bind 127.0.0.1 --appendonly yes --appendfsync always`.split(
        ' ',
      ),
      { cwd: this.folder },
    ],
    probe: async (port) => {
      const client = new Redis(port, '127.0.0.1', {
        lazyConnect: true,
        retryStrategy: () => null,
      });
      await client.on('error', () => {}).connect();
      client.disconnect();
    },
  });

  readonly toPostgres = new Proxy(this.postgres);
  readonly toRedis = new Proxy(this.redis);

  constructor(readonly backend: Backend) {
    chmodSync(this.folder, 0o711); // under root, PostgreSQL runs as another user
  }

  get services(): Service[] {
    return [...this.apis, ...this.workers, this.postgres, this.redis];
  }

  async start(): Promise<void> {
    await this.cluster.create();
    this.password = await readFile(
      join(this.cluster.directory, 'password'),
      'utf8',
    );
    await this.postgres.start();
    this.env = {
      DATABASE_URL: this.databaseUrl(await this.toPostgres.listen()),
      UPSTREAM_URL: `http://127.0.0.1:${await this.upstream.listen()}`,
      LEDGER: this.ledger.file,
      API_KEYS: [
        ...CALLERS.map((name) => `${name}:user:${name}`),
        `${ADMIN}:admin:${ADMIN}`,
      ].join(),
      TASK_CONCURRENCY: '16',
      TASK_STALL_MS: '12000',
      SHUTDOWN_GRACE_MS: '9000',
      LOG_LEVEL: 'warn',
    };
    if (this.backend === 'redis') {
      await this.redis.start();
      this.env.REDIS_URL = `redis://127.0.0.1:${await this.toRedis.listen()}`;
    }
    await Promise.all(
      [...this.apis, ...this.workers].map((app) => app.start()),
    );
  }

  /** Asks PostgreSQL itself, past the proxy and the application. */
  async query<Row extends object>(
    text: string,
    port = this.postgres.port,
  ): Promise<Row[]> {
    const client = new pg.Client(this.databaseUrl(port)).on('error', () => {});
    try {
      await client.connect();
      return (await client.query<Row>(text)).rows;
    } finally {
      await client.end();
    }
  }

  /** Synchronous, so that it also works as the process exits. */
  destroy(): void {
    for (const service of this.services) void service.stop();
    for (const server of [this.toPostgres, this.toRedis, this.upstream])
      server.close();
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 10 });
  }

  private databaseUrl(port: number): string {
    return `postgres://postgres:${this.password}@127.0.0.1:${port}/postgres`;
  }

  private app(role: string, number: number): Service {
    return new Service(`${role} ${number}`, {
      command: (port) => [
        process.execPath,
        [APP],
        {
          cwd: this.folder,
          env: { ...this.env, ROLE: role, PORT: String(port) },
        },
      ],
      probe: async (port) => {
        const signal = AbortSignal.timeout(5000);
        await (
          await fetch(`http://127.0.0.1:${port}/health/live`, { signal })
        ).text();
      },
    });
  }
}
