// Nest is made of ES modules, and many libraries for it, such as @nestjs/throttler, are CommonJS.
// Node can require() an ES module, but Jest cannot before Node 24.9. So this finds what those
// libraries require of Nest, and hands them the very module that `import` gives.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const REQUIRED = /\brequire\(["'`]((@nestjs\/[\w-]+)[\w./-]*)["'`]\)/g;

const ancestorsOf = (path) =>
  dirname(path) === path ? [path] : [path, ...ancestorsOf(dirname(path))];
const hasManifest = (folder) => existsSync(join(folder, 'package.json'));
const manifestOf = (folder) =>
  JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
const locate = (name, from) =>
  ancestorsOf(from)
    .map((folder) => join(folder, 'node_modules', name))
    .find(hasManifest);

const projects = ancestorsOf(expect.getState().testPath).filter(hasManifest);

// The projects above the test, then each library for Nest that any package in this set depends on.
const packages = new Set(projects);
for (const folder of packages) {
  const { dependencies, peerDependencies, devDependencies } =
    manifestOf(folder);
  const names = Object.keys({
    ...dependencies,
    ...peerDependencies,
    ...(projects.includes(folder) && devDependencies),
  });
  for (const found of names.map((name) => locate(name, folder))) {
    const peers = Object.keys(
      (found && manifestOf(found).peerDependencies) ?? {},
    );
    if (peers.some((peer) => peer.startsWith('@nestjs/'))) packages.add(found);
  }
}

const modules = new Set(['@nestjs/common', '@nestjs/core']);
for (const folder of packages) {
  if (projects.includes(folder) || manifestOf(folder).type === 'module')
    continue;
  for (const file of readdirSync(folder, { recursive: true })) {
    if (!/\w\.c?js$/.test(file) || file.startsWith('node_modules')) continue;
    const code = readFileSync(join(folder, file), 'utf8');
    for (const [, path, name] of code.matchAll(REQUIRED)) {
      const target = locate(name, folder);
      if (target && manifestOf(target).type === 'module') modules.add(path);
    }
  }
}

for (const path of modules) {
  // A library may try a path that this Nest lacks. Its own require() then says so.
  const module = await import(path).catch(() => undefined);
  if (module) import.meta.jest.doMock(path, () => module);
}

// `createTestDatabase` starts PostgreSQL when a spec first needs it. With this list it keeps the
// server running until the end of the file, instead of starting it again for each test.
const leases = (globalThis[Symbol.for('test server leases')] = []);
afterAll(() => Promise.all(leases.map((lease) => lease.release())));
