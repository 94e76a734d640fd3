// Copies the token provider out of the docs, so that tenant-tokens.test.js runs the code that readers see.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const page = readFileSync('../docs/http-tenants.md', 'utf8');
const [, code] = /## A token for each tenant.*?```ts\n(.*?)```/s.exec(page);
mkdirSync('generated', { recursive: true });
// This folder is a package of its own, in which the starter's name does not resolve.
const dist = fileURLToPath(new URL('../dist', import.meta.url));
writeFileSync(
  'generated/tenant-tokens.ts',
  code.replace(/'nest-tasks-starter\/([\w-]+)'/g, (_match, folder) =>
    JSON.stringify(`${dist}/${folder}/index.js`),
  ),
);
