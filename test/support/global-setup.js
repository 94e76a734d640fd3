import { transformFile } from '@swc/core';
import { spawnSync } from 'node:child_process';
import { cp, mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { delimiter, dirname, join } from 'node:path';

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

export default async function setUp() {
  process.env.PATH += `${delimiter}/usr/sbin`; // where Debian puts PgBouncer
  process.env.MISSING_SERVERS = ['redis-server', 'pgbouncer']
    .filter((program) => spawnSync(program, ['--version']).error)
    .join(' and ');
  if (process.env.REQUIRE_SERVERS && process.env.MISSING_SERVERS)
    throw new Error(`Not on the PATH: ${process.env.MISSING_SERVERS}.`);
  await compile(['src', 'test'], '.build');
  await writeFile('.build/package.json', JSON.stringify(MANIFEST));
  const { acquireTestServer } =
    await import('../../.build/src/testing/test-database.js');
  globalThis.testServer = await acquireTestServer();
}

/** Tests of kills and signals run real processes, which need JavaScript. */
async function compile(folders, target) {
  await rm(target, { recursive: true, force: true });
  for (const folder of folders) {
    const entries = await readdir(folder, {
      recursive: true,
      withFileTypes: true,
    });
    const files = entries.filter(
      (entry) => entry.isFile() && !entry.name.endsWith('spec.ts'),
    );
    await Promise.all(
      files.map(async ({ parentPath, name }) => {
        const source = join(parentPath, name);
        const output = join(target, source).replace(/\.ts$/, '.js');
        await mkdir(dirname(output), { recursive: true });
        if (!name.endsWith('.ts')) return cp(source, output);
        await writeFile(output, (await transformFile(source)).code);
      }),
    );
  }
}
