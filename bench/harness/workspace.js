import { transformFile } from '@swc/core';
import { execSync } from 'node:child_process';
import * as fs from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { defer } from './cleanup.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const BENCH = join(ROOT, 'bench');

const SOURCES = [
  'src',
  'bench/servers',
  'bench/shared',
  'bench/starter',
  'bench/stock',
];

/**
 * Compiles into a new folder, which also takes the servers' data. It is outside bench/, where the
 * peers' copy of pg would replace the starter's, and not in the temporary folder, which may be RAM.
 */
export async function compile() {
  const cache = join(ROOT, 'node_modules/.cache');
  await fs.mkdir(cache, { recursive: true });
  const folder = await fs.mkdtemp(join(cache, 'bench-'));
  defer(() => fs.rm(folder, { recursive: true, force: true }));
  // The examples import the package by name, and here its code is in src/ instead of dist/.
  const manifest = await fs.readFile(join(ROOT, 'package.json'), 'utf8');
  await fs.writeFile(
    join(folder, 'package.json'),
    manifest.replaceAll('./dist/', './src/'),
  );
  for (const source of SOURCES) {
    const entries = await fs.readdir(join(ROOT, source), {
      recursive: true,
      withFileTypes: true,
    });
    for (const entry of entries) {
      if (!entry.isFile() || entry.name.endsWith('spec.ts')) continue;
      const path = join(entry.parentPath, entry.name);
      const output = join(folder, relative(ROOT, path)).replace(/\.ts$/, '.js');
      await fs.mkdir(dirname(output), { recursive: true });
      if (!path.endsWith('.ts')) await fs.cp(path, output);
      else
        await fs.writeFile(
          output,
          (await transformFile(path, { sourceMaps: false })).code,
        );
    }
  }
  return folder;
}

/** Installs the package.json of `folder`, unless that is done. */
export function installIn(folder) {
  try {
    execSync('npm ls', { cwd: folder, stdio: 'ignore' });
  } catch {
    execSync('npm ci --no-audit --no-fund', {
      cwd: folder,
      stdio: ['ignore', 2, 2],
    });
  }
}
