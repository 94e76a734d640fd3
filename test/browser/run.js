// `npm run test:browser`: the built application in real Chromium.
// CHROMIUM names the browser, and SCREENSHOTS a folder to keep pictures of the pages in.
import { existsSync } from 'node:fs';

if (!existsSync('dist/main.js')) {
  console.error('These tests run the built application: run `npm run build`.');
  process.exit(1);
}

// Users delete the example's page along with its tests.
const files = [
  './tools.browser.js',
  './console.browser.js',
  './on-call.browser.js',
  '../examples/page.browser.js',
]
  .map((file) => new URL(file, import.meta.url))
  .filter((file) => existsSync(file));
await Promise.all(files.map((file) => import(file.href)));
