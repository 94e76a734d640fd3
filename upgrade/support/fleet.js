import assert from 'node:assert/strict';
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Api, API_KEY } from './api.js';
import { Ledger } from './ledger.js';
import { today } from './releases.js';
import { until } from './until.js';

export const BACKENDS = process.argv[2]
  ? [process.argv[2]]
  : ['PostgreSQL', 'Redis'];
/** Of each worker, in each queue. */
export const SLOTS = 4;
const START_TIMEOUT_MS = 600_000;

// PostgreSQL would outlive an interrupted run.
const open = new Set();
for (const signal of ['SIGINT', 'SIGTERM']) {
  process.once(signal, () => {
    const closing = [...open].map((fleet) => fleet.close());
    void Promise.allSettled(closing).then(() => process.exit(130));
  });
}

/** Processes of any release on one embedded data folder. */
export class Fleet {
  ledger = new Ledger();
  #folder = mkdtempSync(join(tmpdir(), 'upgrade-'));
  #children = [];
  #redisUrl;
  #postgres;

  /** `release` creates the data folder. */
  static async create(backend, release) {
    const fleet = new Fleet();
    open.add(fleet);
    chmodSync(fleet.#folder, 0o755); // under root, PostgreSQL runs as another user
    await fleet.ledger.listen();
    await fleet.openFolder(release);
    if (backend === 'Redis') await fleet.#startRedis();
    return fleet;
  }

  get databaseUrl() {
    return this.#postgres.url;
  }

  /** While no process runs, this stops the server, and has that release start it again. */
  async openFolder(release) {
    await this.#postgres?.release();
    const { EmbeddedPostgres } = await release.import('database/index.js');
    this.#postgres = await EmbeddedPostgres.acquire(this.#folder);
  }

  spawn(release, file, role, settings) {
    const env = {
      RELEASE: release.name,
      ROLE: role,
      PORT: '0',
      DATA_DIR: this.#folder,
      REDIS_URL: this.#redisUrl,
      API_KEYS: `ops:admin:${API_KEY}`,
      TASK_CONCURRENCY: SLOTS,
      LEDGER_URL: this.ledger.url,
      TODOS_API_URL: this.ledger.url,
      ...settings,
    };
    const options = { env, cwd: this.#folder, silent: true, execArgv: [] };
    return this.#keep(fork(join(release.app, file), options));
  }

  /** Resolves with an `Api` that can also `stop` its process. */
  async start(release, role, settings) {
    const { stop, printed } = this.spawn(release, 'main.js', role, settings);
    const [, url] = await printed(/Listening on (http:[\d./:]+)/);
    const api = Object.assign(new Api(url), { stop });
    await until(() => api.get('/health/ready'));
    return api;
  }

  async close() {
    if (!open.delete(this)) return;
    for (const { stop } of this.#children.toReversed()) await stop('SIGKILL');
    this.ledger.close();
    await this.#postgres?.release();
    rmSync(this.#folder, { recursive: true });
  }

  async #startRedis() {
    const { freePort } = await today.import('database/index.js');
    const port = await freePort();
    const args = ['--bind', '127.0.0.1', '--port', port, '--save', ''];
    const child = spawn('redis-server', args, { cwd: this.#folder });
    await this.#keep(child).printed(/Ready to accept/);
    this.#redisUrl = `redis://127.0.0.1:${port}`;
  }

  #keep(child) {
    let output = '';
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (text) => (output += text));
    const exited = once(child, 'close').then(([code]) => {
      if (code) console.error(output);
      return [];
    });
    const kept = {
      child,
      exited,
      stop: (signal) => (child.kill(signal), exited),
      /** A start is slow on a busy machine, but one that fails is told at once. */
      printed: async (pattern) => {
        const isOver = () => pattern.test(output) || child.stdout.closed;
        await until(() => assert.ok(isOver(), output), START_TIMEOUT_MS);
        return pattern.exec(output) ?? assert.fail('It did not start');
      },
    };
    this.#children.push(kept);
    return kept;
  }
}
