// Builds the released commits from git, and the application in app/ against each and against today's code.
import { transformFileSync } from '@swc/core';
import { execFile } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';

/** Oldest first. A new release is added here. */
const COMMITS = ['7a9eeed', 'c11432c'];

export const RELEASES = await Promise.all(
  COMMITS.map(async (commit) => withApp(commit, await build(commit))),
);
export const [first] = RELEASES;
export const latest = RELEASES.at(-1);
export const today = withApp('today', resolve());

/** With the dependencies of its own lock file. The build is kept until the next `npm ci`. */
async function build(commit) {
  const root = resolve(`node_modules/.cache/release-${commit}`);
  const done = join(root, '.built');
  if (existsSync(done)) return root;

  rmSync(root, { recursive: true, force: true });
  mkdirSync(root, { recursive: true });
  const run = (program, args, cwd = root) =>
    promisify(execFile)(program, args, { cwd });
  // A shallow clone lacks the commit: `git fetch --unshallow` gets it.
  await run('git', ['archive', '-o', join(root, 'source.tar'), commit], '.');
  await run('tar', ['-xf', 'source.tar']);
  // The release's `prepare` script would build it a second time.
  await run('npm', [
    'ci',
    '--ignore-scripts',
    '--prefer-offline',
    '--no-audit',
  ]);
  // Most of a build's time goes into types, which were checked when the commit was released.
  writeFileSync(
    join(root, 'tsconfig.unchecked.json'),
    JSON.stringify({
      extends: './tsconfig.build.json',
      compilerOptions: {
        noCheck: true,
        declaration: false,
        declarationMap: false,
      },
    }),
  );
  await run('npm', [
    'run',
    '-s',
    'build',
    '--',
    '-p',
    'tsconfig.unchecked.json',
  ]);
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
