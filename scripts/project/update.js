// `nest-tasks-starter update <source>`: replaces the starter in the project of the current folder.
// It changes only vendor/, package.json, package-lock.json and node_modules.
import * as fs from 'node:fs';
import { UsageError } from '../usage-error.js';
import { dependOnStarter, vendorPathOf } from './dependencies.js';
import { parseJson, stringifyLike } from './json-files.js';
import { writeFiles } from './skeleton.js';
import { fetchStarter, manifestOf, npm, STARTER } from './starter-package.js';
import { newUpgradeSteps, skeletonChanges } from './update-notes.js';

// npm prefers a shrinkwrap file, if the project has one.
const LOCK = ['npm-shrinkwrap.json'].find(fs.existsSync) ?? 'package-lock.json';
const INSTALLED = `node_modules/${STARTER}`;

export function update([source, ...extra]) {
  if (!source || extra.length > 0)
    throw new UsageError(
      'Usage: npm run update-starter -- <clone | git URL | packed file>',
    );
  const project = readProject();
  const oldPath = /^file:(?:\.\/)?(vendor\/[^/]+\.tgz)$/.exec(
    project.dependencies[STARTER],
  )?.[1];
  const next = fetchStarter(source);
  const previous = previousStarter(oldPath);

  const { text, changes } = dependOnStarter(
    fs.readFileSync('package.json', 'utf8'),
    next.manifest,
  );
  // Worked out first, since `previous` may be the installed copy that is about to be replaced.
  const notes = {
    'Changed in package.json': changes.join('\n'),
    'Changed in the files that a new project starts with. Yours are untouched, so take over what you want':
      previous && skeletonChanges(previous, next, project.name),
    'Upgrade steps': newUpgradeSteps(previous, next).join('\n'),
  };

  const files = new Map([
    ['package.json', text],
    [vendorPathOf(next.manifest), fs.readFileSync(next.tarball)],
  ]);
  if (fs.existsSync(LOCK)) files.set(LOCK, lockWithoutStarter());
  installOrUndo(files);
  if (oldPath && !files.has(oldPath)) fs.rmSync(oldPath, { force: true });

  for (const [title, body] of Object.entries(notes))
    if (body) console.log(`\n${title}:\n\n${body}`);
  console.log(
    `\nThe project now has ${STARTER} ${next.manifest.version}. Run its tests, and commit vendor/, package.json and ${LOCK}.`,
  );
}

function readProject() {
  const project = fs.existsSync('package.json') ? manifestOf('.') : {};
  if (!project.dependencies?.[STARTER]) {
    throw new UsageError(
      `Run this in a project that depends on ${STARTER}. To move a clone onto the package, see docs/upgrading.md.`,
    );
  }
  const otherLock = ['pnpm-lock.yaml', 'yarn.lock'].find(fs.existsSync);
  if (otherLock && !fs.existsSync(LOCK))
    throw new UsageError(
      `This works with npm only, and the project has a ${otherLock}.`,
    );
  return project;
}

/** The starter that the project has now: its file in vendor/, or else what is installed. */
function previousStarter(vendored) {
  try {
    if (vendored) return fetchStarter(vendored);
  } catch (error) {
    // A missing or damaged file must not stand in the way of its replacement.
    if (!(error instanceof UsageError)) throw error;
  }
  if (!fs.existsSync(INSTALLED)) return undefined;
  return { root: INSTALLED, manifest: manifestOf(INSTALLED) };
}

/**
 * Two commits of the starter may have the same version, and so the same path in vendor/. With its
 * entry in the lock file, npm would keep the old code. Without the entry, it reads the new file.
 */
function lockWithoutStarter() {
  const text = fs.readFileSync(LOCK, 'utf8');
  const lock = parseJson(text, LOCK);
  delete lock.packages?.[INSTALLED];
  return stringifyLike(text, lock);
}

function installOrUndo(files) {
  const paths = [...files.keys(), LOCK];
  const backup = new Map(
    paths.filter(fs.existsSync).map((path) => [path, fs.readFileSync(path)]),
  );
  const hadVendor = fs.existsSync('vendor');
  // Ctrl+C also reaches npm, which then fails. This process must live on to restore the files.
  process.on('SIGINT', () => {}).on('SIGTERM', () => {});

  console.log('Installing ...');
  let isInstalled = false;
  try {
    writeFiles('.', files);
    // This is npm's record of what is installed. Without a lock file, npm would keep the old code by it.
    fs.rmSync('node_modules/.package-lock.json', { force: true });
    isInstalled = npm(['install', '--include=dev']);
  } finally {
    if (!isInstalled) {
      for (const path of hadVendor ? paths : [...paths, 'vendor'])
        fs.rmSync(path, { force: true, recursive: true });
      writeFiles('.', backup);
    }
  }
  if (isInstalled) return;

  // npm undoes most failures in node_modules by itself, but not one of the project's own scripts.
  const isRestored =
    !fs.existsSync('node_modules') ||
    npm(['install', '--include=dev', '--no-save', '--ignore-scripts']);
  throw new UsageError(
    `npm could not install the new starter, so the project's files are as they were. Run \`npm ci\` ${isRestored ? 'if a package misses its install script' : 'to restore node_modules too'}.`,
  );
}
