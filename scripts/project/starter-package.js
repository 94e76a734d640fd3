// Gets the starter as a packed file, from any of the places that `new` and `update` accept.
import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { UsageError } from '../usage-error.js';
import { parseJson } from './json-files.js';

export const STARTER = 'nest-tasks-starter';

const GIT_URL = /^((git\+)?(https?|ssh|file)|git):\/\/|^\w+@[\w.-]+:|^github:/;

/**
 * Packs and unpacks the starter in a temporary folder, which is removed when the process ends.
 * `source` is a clone, an installed copy of the package, a packed file or a git URL.
 */
export function fetchStarter(source) {
  const work = fs.mkdtempSync(join(tmpdir(), `${STARTER}-`));
  process.on('exit', () => fs.rmSync(work, { recursive: true, force: true }));

  const stats = fs.statSync(source, { throwIfNoEntry: false });
  if (stats?.isFile()) fs.copyFileSync(source, join(work, 'starter.tgz'));
  else if (stats) packFolder(resolve(source), work);
  else if (GIT_URL.test(source)) packFromGit(source, work);
  else throw new UsageError(`${source} is no folder, file or git URL.`);

  const [file] = fs.readdirSync(work);
  const { error, status } = spawnSync('tar', ['-xzf', file], { cwd: work });
  if (error) throw new UsageError(`Cannot run tar: ${error.message}`);
  const root = join(work, 'package');
  if (status !== 0 || !isStarter(root))
    throw new UsageError(
      `${source} is not what \`npm pack\` makes of ${STARTER}.`,
    );
  const missing = missingEntryPoint(root);
  if (missing)
    throw new UsageError(
      `${source} is not what \`npm pack\` makes of ${STARTER}: its package.json needs ${missing}, which is missing.`,
    );
  return { tarball: join(work, file), root, manifest: manifestOf(root) };
}

export function manifestOf(folder) {
  const path = join(folder, 'package.json');
  return parseJson(fs.readFileSync(path, 'utf8'), path);
}

/** Runs npm, and returns whether it succeeded. Its output is shown only if it fails. */
export function npm(args, cwd) {
  // On Windows npm is a batch file, which needs a shell and therefore quotes.
  const shell = process.platform === 'win32';
  const all = [...args, '--loglevel=error', '--no-audit', '--no-fund'];
  const { status, stdout, stderr, error } = spawnSync(
    'npm',
    shell ? all.map((arg) => `"${arg}"`) : all,
    { cwd, shell, encoding: 'utf8', maxBuffer: 64 * 1024 * 1024 },
  );
  if (status !== 0) console.error(error?.message ?? stdout + stderr);
  return status === 0;
}

function isStarter(folder) {
  return (
    fs.existsSync(join(folder, 'package.json')) &&
    manifestOf(folder).name === STARTER
  );
}

function missingEntryPoint(root) {
  const { bin = {}, exports = {} } = manifestOf(root);
  return ['dist', ...Object.values(bin), ...Object.values(exports)].find(
    (path) => typeof path === 'string' && !fs.existsSync(join(root, path)),
  );
}

function packFolder(folder, work) {
  if (!isStarter(folder))
    throw new UsageError(`${folder} is not a clone of ${STARTER}.`);
  // An installed copy is built already, and has nothing to build with.
  const isClone = fs.existsSync(join(folder, 'tsconfig.build.json'));
  if (isClone && !fs.existsSync(join(folder, 'node_modules/@nestjs/cli'))) {
    throw new UsageError(
      `The starter must be built, and its tools are not installed. Run \`npm ci\` in ${folder}, and try again.`,
    );
  }
  if (isClone) console.log(`Building the starter in ${folder} ...`);
  const scripts = `--ignore-scripts=${!isClone}`;
  if (!npm(['pack', scripts, '--pack-destination', work], folder))
    throw new UsageError(
      `npm could not pack ${folder}. If it is a clone whose dependencies have changed, run \`npm ci\` there.`,
    );
}

function packFromGit(url, work) {
  console.log('Fetching and building the starter, which takes a minute ...');
  // Without `git+`, npm would take an https or file URL for that of a packed file.
  const spec = url.replace(/^(https?|ssh|file):/, 'git+$&');
  if (!npm(['pack', spec, '--ignore-scripts=false'], work))
    throw new UsageError('npm could not pack the git URL.');
}
