import { execFileSync, spawn, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import { tmpdir } from 'node:os';
import { resolve } from 'node:path';
import { eventually } from '../../src/testing/eventually.js';

type Env = Record<string, string | undefined>;

let isCompiled = false;

/** The path of a file in `.build`, such as `src/main.js`. The first call brings that folder up to date. */
export function compiled(path: string) {
  if (!isCompiled) execFileSync(process.execPath, ['test/support/compile.js']);
  isCompiled = true;
  return resolve('.build', path);
}

/** Runs a compiled entry point, such as `src/main.js`, with only the given variables. */
export function spawnApp(entry: string, env: Env, options: SpawnOptions = {}) {
  const child = spawn(process.execPath, [compiled(entry)], {
    cwd: tmpdir(), // away from the developer's .env
    ...options,
    env: { PATH: process.env.PATH, PORT: '0', NO_COLOR: '1', ...env },
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr])
    stream?.on('data', (data) => (output += data));
  const exited = once(child, 'close').then(([code]) => code as number | null);
  return {
    child,
    /** Resolves with the exit code, or null after a kill. */
    exited,
    output: () => output,
    stop(signal: NodeJS.Signals = 'SIGTERM') {
      child.kill(signal);
      return exited;
    },
    close() {
      return this.stop('SIGKILL');
    },
  };
}

/** `spawnApp`, resolved once the application listens. */
export async function startApp(
  entry: string,
  env: Env,
  options: SpawnOptions = {},
) {
  const app = spawnApp(entry, env, options);
  const port = await eventually(() => {
    const found = /Listening on http:\S+:(\d+)/.exec(app.output())?.[1];
    if (found || app.child.exitCode !== null) return found;
    throw new Error('Not listening yet');
  }, 45_000).catch(() => undefined);
  if (port) return { ...app, url: `http://127.0.0.1:${port}` };
  await app.close();
  throw new Error(`${entry} did not start:\n${app.output()}`);
}
