import { Redis } from 'ioredis';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ADMIN, KEY_CALLERS } from './callers.js';
import { Cues } from './cues.js';
import { Ledger } from './ledger.js';
import { Postgres } from './postgres.js';
import { Proxy } from './proxy.js';
import { Service } from './service.js';
import { Upstream } from './upstream.js';

export type Backend = 'postgres' | 'redis';

const APP = fileURLToPath(new URL('app/main.js', import.meta.url));

/** Two API processes, three workers, and the servers that they reach through proxies. */
export class Fleet {
  private readonly folder = mkdtempSync(join(tmpdir(), 'chaos-'));
  /** The settings of each API process and worker, by its name. */
  private readonly env = new Map<string, NodeJS.ProcessEnv>();

  readonly ledger = new Ledger(join(this.folder, 'ledger.ndjson'));
  readonly cues = new Cues(this.folder);
  readonly upstream = new Upstream(this.ledger);
  readonly apis = [1, 2].map((n) => this.app('api', n));
  readonly workers = [1, 2, 3].map((n) => this.app('worker', n));
  readonly apps = [...this.apis, ...this.workers];

  readonly postgres = new Postgres(this.folder);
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

  readonly toPostgres = new Proxy(() => this.postgres.addressed.port);
  readonly toRedis = new Proxy(() => this.redis.port);

  constructor(readonly backend: Backend) {
    chmodSync(this.folder, 0o711); // under root, PostgreSQL runs as another user
  }

  get services(): Service[] {
    const { primary, replica } = this.postgres;
    return [...this.apps, primary, replica, this.redis];
  }

  async start(): Promise<void> {
    await this.postgres.start();
    if (this.backend === 'redis') await this.redis.start();
    const shared = {
      UPSTREAM_URL: `http://127.0.0.1:${await this.upstream.listen()}`,
      LEDGER: this.ledger.file,
      API_KEYS: [
        ...KEY_CALLERS.map((name) => `${name}:user:${name}`),
        `${ADMIN}:admin:${ADMIN}`,
      ].join(),
      TASK_CONCURRENCY: '32',
      TASK_STALL_MS: '12000',
      SHUTDOWN_GRACE_MS: '6000',
      LOG_LEVEL: 'warn',
    };
    for (const { name } of this.apps) {
      const env: NodeJS.ProcessEnv = {
        ...shared,
        PROCESS_NAME: name,
        DATABASE_URL: this.postgres.urlAt(await this.toPostgres.listen(name)),
      };
      if (this.backend === 'redis')
        env.REDIS_URL = `redis://127.0.0.1:${await this.toRedis.listen(name)}`;
      this.env.set(name, env);
    }
    await Promise.all(this.apps.map((app) => app.start()));
  }

  /** Synchronous, so that it also works as the process exits. */
  destroy(): void {
    for (const service of this.services) void service.stop();
    for (const server of [
      this.toPostgres,
      this.toRedis,
      this.postgres,
      this.upstream,
    ])
      server.close();
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 10 });
  }

  private app(role: string, number: number): Service {
    const name = `${role} ${number}`;
    return new Service(name, {
      command: (port) => [
        process.execPath,
        [APP],
        {
          cwd: this.folder,
          env: { ...this.env.get(name), ROLE: role, PORT: String(port) },
        },
      ],
      onOutput: (output) => {
        this.ledger.hasCountedAlone ||= output.includes('counts alone');
      },
      probe: async (port) => {
        const signal = AbortSignal.timeout(5000);
        await (
          await fetch(`http://127.0.0.1:${port}/health/live`, { signal })
        ).text();
      },
    });
  }
}
