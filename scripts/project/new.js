// `nest-tasks-starter new <folder>`: writes a project that depends on a packed copy of this starter.
import * as fs from 'node:fs';
import { basename, join, relative, resolve } from 'node:path';
import { UsageError } from '../usage-error.js';
import { skeletonOf, writeFiles } from './skeleton.js';
import { fetchStarter, npm, STARTER } from './starter-package.js';

const STARTER_ROOT = resolve(import.meta.dirname, '../..');

export async function newProject([target, ...extra]) {
  if (!target || extra.length > 0 || target.startsWith('-'))
    throw new UsageError(
      `Usage: npm run new -- <folder>, or npx ${STARTER} new <folder>`,
    );
  const folder = resolve(target);
  const name = basename(folder);
  checkName(name);
  checkEmpty(folder);

  const starter = fetchStarter(STARTER_ROOT);
  // Imported this late, so that a clone without node_modules is first told to run `npm ci`.
  const { dependOnStarter, vendorPathOf } = await import('./dependencies.js');
  const files = skeletonOf(starter, name);
  const { text } = dependOnStarter(files.get('package.json'), starter.manifest);
  files.set('package.json', text);
  files.set(vendorPathOf(starter.manifest), fs.readFileSync(starter.tarball));
  files.set('package-lock.json', lockFor(files, starter));
  checkEmpty(folder); // again, since the build took a while
  writeOrUndo(folder, files);

  const path = relative('.', folder) || '.';
  console.log(`Created ${name} in ${folder}. Next:

  cd ${/^[\w./\\-]+$/.test(path) ? path : `"${path}"`}
  npm install
  npm start`);
}

/** The folder's name becomes that of the package, so it must be one that npm and Docker accept. */
function checkName(name) {
  if (!/^[a-z][a-z\d]*(-[a-z\d]+)*$/.test(name) || name.length > 40) {
    throw new UsageError(
      `The project's name ${JSON.stringify(name)} must be like "my-shop": up to 40 lower-case letters, digits and hyphens, starting with a letter.`,
    );
  }
  if (name === STARTER)
    throw new UsageError(`${name} is the starter's name. Choose another.`);
}

function checkEmpty(folder) {
  if (!fs.existsSync(folder)) return;
  if (!fs.statSync(folder).isDirectory() || fs.readdirSync(folder).length > 0)
    throw new UsageError(`${folder} exists, and is not an empty folder.`);
}

/**
 * A lock file with the versions that the starter is tested with. npm starts from the starter's own
 * lock file, and drops from it what the project does not need.
 */
function lockFor(files, { root }) {
  const draft = join(root, '../project');
  const lock = join(draft, 'package-lock.json');
  writeFiles(draft, files);
  fs.copyFileSync(join(root, 'dist/starter-lock.json'), lock);
  const flags = ['--package-lock-only', '--ignore-scripts', '--prefer-offline'];
  if (!npm(['install', ...flags], draft))
    throw new UsageError("npm could not make the project's lock file.");
  return fs.readFileSync(lock);
}

function writeOrUndo(folder, files) {
  let firstCreated;
  try {
    firstCreated = fs.mkdirSync(folder, { recursive: true });
    writeFiles(folder, files);
  } catch (error) {
    const written = fs.existsSync(folder) ? fs.readdirSync(folder) : [];
    for (const name of written)
      fs.rmSync(join(folder, name), { recursive: true });
    if (firstCreated) fs.rmSync(firstCreated, { recursive: true });
    throw new UsageError(`Cannot write ${folder}: ${error.message}`);
  }
}
