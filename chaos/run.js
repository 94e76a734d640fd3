// Compiles the application and this folder into a place of their own, and runs main.ts.
import { transformFile } from '@swc/core';
import { rmSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, writeFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

await mkdir('node_modules/.cache', { recursive: true });
const target = await mkdtemp(resolve('node_modules/.cache/chaos-'));
process.on('exit', () => rmSync(target, { recursive: true, force: true }));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
  process.on(signal, () => process.exit(130));

await writeFile(join(target, 'package.json'), '{ "type": "module" }');
for (const folder of ['src', 'chaos']) {
  for (const name of await readdir(folder, { recursive: true })) {
    if (!name.endsWith('.ts') || name.endsWith('spec.ts')) continue;
    const { code } = await transformFile(join(folder, name));
    const output = join(target, folder, name.replace(/ts$/, 'js'));
    await mkdir(dirname(output), { recursive: true });
    await writeFile(output, code);
  }
}
await import(pathToFileURL(join(target, 'chaos/main.js')).href);
