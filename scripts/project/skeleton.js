// The files that a new project starts with.
import * as fs from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { STARTER } from './starter-package.js';

/** What the files in skeleton/ call the project. */
const PLACEHOLDER = 'my-app';

/** The texts, by path, of a project named `name` that is made from this unpacked starter. */
export function skeletonOf({ root, manifest }, name) {
  const folder = join(root, 'skeleton');
  const files = new Map();
  if (!fs.existsSync(folder)) return files; // as in version 0.1.0

  const entries = fs.readdirSync(folder, {
    recursive: true,
    withFileTypes: true,
  });
  for (const entry of entries.filter((each) => each.isFile())) {
    const path = join(entry.parentPath, entry.name);
    // npm leaves any .gitignore out of a package, so the skeleton's has no dot.
    const target = relative(folder, path).replace(/^gitignore$/, '.gitignore');
    files.set(target, read(path).replaceAll(PLACEHOLDER, name));
  }

  // These two describe the starter's settings, so a project gets the starter's own.
  for (const path of ['.env.example', 'docker-compose.yml']) {
    const text = read(join(root, path))
      .replace(/## The examples[^]*?(?=\n## )\n/, '')
      .replaceAll(' docs/', ` node_modules/${STARTER}/docs/`);
    files.set(path, text);
  }

  // The tools get the versions that the starter itself is tested with.
  const project = JSON.parse(files.get('package.json'));
  for (const tool of Object.keys(project.devDependencies))
    project.devDependencies[tool] = manifest.devDependencies[tool];
  return files.set('package.json', `${JSON.stringify(project, null, 2)}\n`);
}

export function writeFiles(folder, files) {
  fs.mkdirSync(folder, { recursive: true });
  for (const [path, content] of files) {
    fs.mkdirSync(dirname(join(folder, path)), { recursive: true });
    fs.writeFileSync(join(folder, path), content);
  }
}

function read(path) {
  return fs.readFileSync(path, 'utf8').replaceAll('\r\n', '\n');
}
