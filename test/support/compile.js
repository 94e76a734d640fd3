// Compiles src/ and test/ into .build/, for the tests that run the application as a real process.
// Only changed files are compiled. Several test workers may run this at once.
import { transformFileSync } from '@swc/core';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';

/** Lets the compiled files import `nest-tasks-starter/...`, as `paths` in tsconfig.json does. */
const MANIFEST = {
  name: 'nest-tasks-starter',
  type: 'module',
  exports: {
    '.': './src/index.js',
    './core': './src/core.module.js',
    './grpc': './src/grpc-client/index.js',
    './serve': './src/serve.js',
    './*': './src/*/index.js',
  },
};

write('.build/package.json', JSON.stringify(MANIFEST));
for (const folder of ['src', 'test']) {
  for (const name of fs.readdirSync(folder, { recursive: true })) {
    const source = join(folder, name);
    const stats = fs.statSync(source);
    if (!stats.isFile() || name.endsWith('spec.ts')) continue;
    const output = join('.build', source).replace(/\.ts$/, '.js');
    const built = fs.statSync(output, { throwIfNoEntry: false });
    if (built && built.mtimeMs > stats.ctimeMs) continue;
    write(
      output,
      name.endsWith('.ts')
        ? transformFileSync(source).code
        : fs.readFileSync(source),
    );
  }
}

/** Renames the file into place, so that a process of another worker never reads half of it. */
function write(path, content) {
  const temporary = `${path}.${process.pid}`;
  fs.mkdirSync(dirname(path), { recursive: true });
  fs.writeFileSync(temporary, content);
  fs.renameSync(temporary, path);
}
