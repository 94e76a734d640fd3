import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { after } from 'node:test';
import { chromium } from 'playwright-core';
import { freePort } from '../../dist/database/index.js';
import { eventually } from '../../dist/testing/eventually.js';
import { createTestDatabase } from '../../dist/testing/test-database.js';

export const ADMIN_KEY = randomBytes(24).toString('hex');
export const VIEWER_KEY = randomBytes(24).toString('hex');
export const USER_KEY = randomBytes(24).toString('hex');

const { CHROMIUM, PATH = '', REQUIRE_SERVERS, SCREENSHOTS } = process.env;

function onPath(...names) {
  return PATH.split(delimiter)
    .flatMap((folder) => names.map((name) => join(folder, name)))
    .find(existsSync);
}

/** The `skip` option of a test that needs Redis. */
export const withoutRedis =
  !REQUIRE_SERVERS &&
  !onPath('redis-server') &&
  'redis-server is not on the PATH';

/** Starts a process, and resolves once its output matches `ready`. */
async function start(command, args, env, ready, closers) {
  const child = spawn(command, args, { cwd: tmpdir(), env: { PATH, ...env } });
  let output = '';
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (data) => (output += data));
  await once(child, 'spawn');
  const exited = once(child, 'close');
  const kill = () => child.kill('SIGKILL') && exited;
  closers.push(kill);
  const failure = () => `${command} did not start:\n${output}`;
  await eventually(
    () => assert(ready.test(output) || child.exitCode !== null, failure()),
    60_000,
  );
  const [, url] = ready.exec(output) ?? assert.fail(failure());
  return { url, kill, output: () => output };
}

/** Runs `entry` on stores of its own until the test `t` ends, and resolves with its URL. */
export async function startApp(t, entry, options) {
  const fleet = await createFleet(t, entry, options);
  return (await fleet.start()).url;
}

/** Stores that last until the test `t` ends. Each `start` runs one more process of `entry` on them. */
export async function createFleet(t, entry, { backend, env } = {}) {
  const database = await createTestDatabase();
  const closers = [() => database.drop()];
  t.after(async () => {
    for (const close of closers.reverse()) await close();
  });
  const settings = {
    PORT: '0',
    NO_COLOR: '1',
    DATABASE_URL: database.url,
    API_KEYS: `root:admin:${ADMIN_KEY},ada:user:${USER_KEY},vera:support:${VIEWER_KEY}`,
    VIEWER_ROLE: 'support',
    ...env,
  };
  if (backend === 'Redis') {
    const port = String(await freePort());
    const args = ['--bind', '127.0.0.1', '--port', port, '--save', ''];
    await start('redis-server', args, {}, /Ready to accept/, closers);
    settings.REDIS_URL = `redis://127.0.0.1:${port}`;
  }
  return {
    databaseUrl: database.url,
    start: (own) =>
      start(
        process.execPath,
        [resolve(entry)],
        { ...settings, ...own },
        /Listening on (\S+)/,
        closers,
      ),
  };
}

function launchBrowser() {
  const executablePath =
    CHROMIUM ?? onPath('chromium', 'chromium-browser', 'google-chrome');
  assert(executablePath, 'Put chromium on the PATH, or its path in CHROMIUM.');
  return chromium.launch({
    executablePath,
    // These keep the browser's own traffic on loopback, since `page.route` does not see it.
    args: [
      '--no-proxy-server',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ],
  });
}

/** All tests share one browser. Each page has its own cookies and sign-in. */
let browser;
after(async () => (await browser)?.close());

/**
 * A page that reaches only loopback, and answers a Basic prompt with `key`. `faults` gathers its
 * uncaught errors and its requests to other hosts.
 */
export async function openPage(t, key) {
  browser ??= launchBrowser();
  const page = await (
    await browser
  ).newPage({
    viewport: { width: 1000, height: 706 },
    httpCredentials: key && { username: '', password: key },
  });
  t.after(() => page.close());
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  await page.route(
    ({ hostname }) => hostname !== '127.0.0.1',
    (route) => {
      faults.push(`A request to ${route.request().url()}`);
      return route.abort();
    },
  );
  return { page, faults };
}

export async function screenshot(page, name, options) {
  if (!SCREENSHOTS) return;
  await page.screenshot({
    path: join(SCREENSHOTS, `${name}.png`),
    animations: 'disabled',
    ...options,
  });
}
