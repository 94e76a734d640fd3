// `npm run make-mine -- shop`: turns the starter into a project of that name. It deletes itself.
import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join, relative } from 'node:path';
import { addToList, saveAll } from '../source-files.js';
import { withoutStarter } from './docs.js';
import { inheritedSpecs } from './inherited-specs.js';
import { ownManifest } from './manifest.js';

const STARTER = 'nest-tasks-starter';
const FILES = join(import.meta.dirname, 'files');

/** All that only proves or packages the starter. */
const PROOFS = [
  'bench',
  'chaos',
  'interop',
  'recipes',
  'skeleton',
  'upgrade',
  'tsconfig.typecheck.json',
  ...'blocks.js docker-steps.js links.js package.sh project.sh scratch.sh snippets.js support.sh'
    .split(' ')
    .map((file) => `.ci/${file}`),
  ...[
    'chaos.md',
    'package.md',
    'performance.md',
    'todos-page.png',
    'upgrading.md',
  ].map((file) => `docs/${file}`),
  'scripts/cli.js',
  'scripts/make-mine',
  'scripts/project',
  'scripts/remove-examples.js',
];

const [name = '', ...extra] = process.argv.slice(2);
if (!/^[a-z][a-z\d-]{0,49}$/.test(name) || extra.length > 0)
  refuse(
    'Usage: npm run make-mine -- <name>. The name is up to 50 small letters, digits and hyphens, like "my-shop".',
  );
const lost = [
  ...PROOFS,
  'README.md',
  '.ci/run',
  'src/examples',
  'test/examples',
];
const changed = spawnSync('git', ['status', '--porcelain', '--', ...lost], {
  encoding: 'utf8',
}).stdout;
if (changed)
  refuse(`These changes would be lost. Commit or move them first:\n${changed}`);
if (fs.existsSync('src/home'))
  refuse('It would add src/home, which exists. Rename that first.');

const files = new Map();
for (const path of filesIn(FILES))
  files.set(relative(FILES, path).replace(/\.txt$/, ''), read(path));
const pages = withoutStarter(read('README.md').replace(/[^]*## Docs\n/, ''));
files.set(
  'README.md',
  files.get('README.md') + pages.replace(/\nMIT licence.*/, ''),
);
files.set('package.json', ownManifest(read('package.json'), name));
files.set(
  'jest.config.js',
  read('jest.config.js')
    .replace('/** @type', (start) => `${files.get('jest.config.js')}\n${start}`)
    .replace(/ +testRegex.*\n/, '$&testPathIgnorePatterns: inherited,\n'),
);

files.set('test/inherited.json', JSON.stringify(inheritedSpecs()));

await import('../remove-examples.js');
const appModule = 'src/app.module.ts';
const imports = { HomeModule: './home/home.module.js' };
files.set(
  appModule,
  addToList(appModule, read(appModule), 'imports', 'HomeModule', imports),
);
for (const path of PROOFS) fs.rmSync(path, { recursive: true, force: true });
console.log('Removed', PROOFS.join(', '));

for (const path of ['docs', 'src', 'test'].flatMap(filesIn)) {
  if (!/\.(md|ts|js|html)$/.test(path) || files.has(path)) continue;
  const text = path.endsWith('.md') ? withoutStarter(read(path)) : read(path);
  if (text !== read(path) || text.includes(STARTER)) files.set(path, text);
}
// Imports keep the starter's name, which `paths` in tsconfig.json leads to src/.
const asTitle = new RegExp(`(?<!from '|module ')${STARTER}(?!/)`, 'g');
for (const [path, text] of files) {
  if (!/^(jest\.config|test\/support\/)/.test(path))
    files.set(path, text.replace(asTitle, name));
}

// Prettier does not know these.
fs.writeFileSync('.ci/run', files.get('.ci/run'));
files.delete('.ci/run');
fs.writeFileSync(
  '.env.example',
  read('.env.example').replace(/## The examples[^]*?(?=\n## )\n/, ''),
);
fs.writeFileSync(
  '.gitignore',
  read('.gitignore').replace(/^\/(recipes|upgrade)\b.*\n/gm, ''),
);
const workflow = '.github/workflows/ci.yml';
if (fs.existsSync(workflow))
  fs.writeFileSync(
    workflow,
    read(workflow).replace(/ +with:\n.*# test:upgrade.*\n/, ''),
  );
await saveAll(files);

const lock =
  'npm install --package-lock-only --ignore-scripts --no-audit --no-fund --prefer-offline';
if (spawnSync(lock, { shell: true }).status !== 0)
  console.log('Run `npm install`, which brings package-lock.json up to date.');
console.log(
  '`npm test` leaves out the specs in test/inherited.json. Take any of your own out of that list.',
);
console.log(`\n${name} is yours. Next: npm test, npm start`);

function read(path) {
  return fs.readFileSync(path, 'utf8').replaceAll('\r\n', '\n');
}

function filesIn(folder) {
  return fs
    .readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name));
}

function refuse(message) {
  console.error(message);
  process.exit(1);
}
