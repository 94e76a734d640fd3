// Performs the Dockerfile of the current folder without Docker: each stage is a folder in the one
// that is given. Then it runs the image's command on DATABASE_URL until its health check passes.
import { execSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { basename, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';

const linesOf = (path) =>
  readFileSync(path, 'utf8')
    .replaceAll('\\\n', '')
    .split('\n')
    .filter((line) => /^[^#]/.test(line));

/** The .dockerignore leaves out everything but the names that it lists after a "!". */
const context = linesOf('.dockerignore').map((line) => line.slice(1));
const stages = new Map();
const image = { env: {} };
let folder;

const steps = {
  FROM([base, , name = 'image']) {
    folder = join(process.argv[2], name);
    mkdirSync(folder, { recursive: true });
    if (stages.has(base)) cpSync(stages.get(base), folder, { recursive: true });
    stages.set(name, folder);
  },
  COPY(words) {
    const stage = /^--from=(.*)/.exec(words[0])?.[1];
    const target = words.at(-1);
    for (const source of words.slice(stage ? 1 : 0, -1)) {
      if (!stage && !context.includes(source))
        throw new Error(`.dockerignore keeps ${source} out of the build.`);
      cpSync(
        stage ? source.replace('/app', stages.get(stage)) : source,
        join(folder, target, target.endsWith('/') ? basename(source) : ''),
        { recursive: true, verbatimSymlinks: true },
      );
    }
  },
  RUN: (words) => execSync(words.join(' '), { cwd: folder, stdio: 'inherit' }),
  ENV: (words) =>
    Object.assign(
      image.env,
      Object.fromEntries(words.map((word) => word.split('='))),
    ),
  HEALTHCHECK: (words) => (image.check = commandIn(words)),
  CMD: (words) => (image.command = commandIn(words)),
  WORKDIR() {},
  USER() {},
  EXPOSE() {},
};

function commandIn(words) {
  const [program, ...args] = JSON.parse(/\[.*/.exec(words.join(' '))[0]);
  return [program, args];
}

for (const line of linesOf('Dockerfile')) {
  const [step, ...words] = line.split(' ');
  steps[step](words);
}

const probe = createServer().listen(0, '127.0.0.1');
await once(probe, 'listening');
const env = {
  ...image.env,
  PATH: process.env.PATH,
  DATABASE_URL: process.env.DATABASE_URL,
  API_KEYS: `ops:admin:${crypto.randomUUID()}`,
  HOST: '127.0.0.1',
  PORT: probe.address().port,
};
await once(probe.close(), 'close');

const options = { cwd: folder, env, stdio: 'inherit' };
// A deploy may migrate first, so that must work without the development tools.
execSync('node_modules/.bin/nest-tasks-starter migrate', options);
const app = spawn(...image.command, options);
const exited = once(app, 'exit');
let isHealthy = false;
for (let tries = 0; tries < 120 && !isHealthy; tries++) {
  await delay(500);
  isHealthy = spawnSync(...image.check, { env }).status === 0;
}
app.kill();
const [code] = await exited;
if (!isHealthy || code !== 0)
  throw new Error(
    `The image was ${isHealthy ? '' : 'not '}healthy, and exited with ${code}.`,
  );
