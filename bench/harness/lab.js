import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { request } from 'undici';
import { API_KEY, CONCURRENCY, POOL_SIZE, until } from '../shared/load.js';
import { startChild } from './child.js';
import { freePort } from './servers.js';
import { createStore } from './store.js';
import { BENCH, installIn } from './workspace.js';

/** What one row starts its processes with. */
export class Lab {
  constructor(row, folder, servers, options) {
    Object.assign(this, { row, folder, servers, options });
  }

  /** The count to use in this run. */
  count(full) {
    return this.options.quick ? Math.ceil(full / 20) : full;
  }

  /** A new database, and on Redis a new keyspace too. */
  store() {
    const { postgres, redis } = this.servers;
    return createStore(
      postgres,
      this.row.backend === 'redis' ? redis : undefined,
    );
  }

  /** Starts a script, named from bench/ without its suffix. */
  process(script, env) {
    const isPeer = script.startsWith('peers/');
    if (isPeer) installIn(BENCH);
    const base = isPeer ? BENCH : join(this.folder, 'bench');
    return startChild(join(base, `${script}.js`), this.folder, env);
  }

  /** Starts a Nest application, by default on a store of its own, and waits until it is ready. */
  async app(script, env = {}, store) {
    store ??= await this.store();
    const port = await freePort();
    const url = `http://127.0.0.1:${port}`;
    const commands = await this.process(script, {
      HOST: '127.0.0.1',
      PORT: port,
      API_KEYS: `bench:user:${API_KEY}`,
      TASK_CONCURRENCY: CONCURRENCY,
      DATABASE_POOL_SIZE: POOL_SIZE,
      ...store.env,
      ...env,
    });
    await until(`${script} is ready`, () => isReady(url));
    return { ...commands, script, url, store };
  }

  /** Runs `work`. Under --profile, it records what a starter's process does meanwhile. */
  async profiled(app, work, name = this.row.name) {
    if (!this.options.profile || !app.script?.startsWith('starter/'))
      return work();
    await mkdir(join(BENCH, 'profiles'), { recursive: true });
    await app.startProfile();
    const result = await work();
    await app.saveProfile(join(BENCH, 'profiles', `${name}.cpuprofile`));
    return result;
  }
}

/**
 * Makes a round in which each of the named contenders takes its `turn`, a different one going first
 * each time. One round is run and thrown away, as the warm-up.
 */
export async function interleave(contenders, turn, { warmUp = true } = {}) {
  const names = Object.keys(contenders);
  const round = async (index) => {
    const figures = Object.fromEntries(names.map((name) => [name]));
    for (const offset of names.keys()) {
      const name = names[(index + offset) % names.length];
      figures[name] = await turn(contenders[name]);
    }
    return figures;
  };
  if (warmUp) await round(0);
  return round;
}

async function isReady(url) {
  try {
    const { statusCode, body } = await request(`${url}/health/ready`, {
      reset: true,
    });
    await body.dump();
    return statusCode === 200;
  } catch {
    return false;
  }
}
