// Builds the released commit from git, and the application in app/ against it and against today's code.
import { transformFileSync } from '@swc/core';
import { execFileSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

const COMMIT = '7a9eeed';

export const released = withApp('released', buildReleased());
export const today = withApp('today', resolve());

/** With the dependencies of its own lock file. The build is kept until the next `npm ci`. */
function buildReleased() {
  const root = resolve(`node_modules/.cache/release-${COMMIT}`);
  const done = join(root, '.built');
  if (existsSync(done)) return root;

  rmSync(root, { recursive: true, force: true });
  mkdirSync(root, { recursive: true });
  const run = (...[program, ...args]) =>
    execFileSync(program, args, { cwd: root, stdio: 'inherit' });
  // A shallow clone lacks the commit: `git fetch --unshallow` gets it.
  execFileSync('git', ['archive', '-o', join(root, 'source.tar'), COMMIT]);
  run('tar', '-xf', 'source.tar');
  run('npm', 'ci', '--prefer-offline', '--no-audit', '--loglevel=error');
  run('npm', 'run', '-s', 'build');
  writeFileSync(done, '');
  return root;
}

/** The compiled application lies within the release, so that it finds that release's packages. */
function withApp(name, root) {
  const dist = pathToFileURL(join(root, 'dist/')).href;
  const app = join(root, 'node_modules/.cache/upgrade-app');
  mkdirSync(app, { recursive: true });
  writeFileSync(join(app, 'package.json'), '{ "type": "module" }');
  for (const file of readdirSync('upgrade/app')) {
    const { code } = transformFileSync(join('upgrade/app', file));
    writeFileSync(
      join(app, file.replace(/ts$/, 'js')),
      code.replaceAll('../../src/', dist),
    );
  }
  return { name, root, app, import: (path) => import(dist + path) };
}
