// Fails when a page names a file, a heading or an npm script that does not exist.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const read = (path) => readFileSync(path, 'utf8');
// The pages also name the scripts of a new project.
const scripts = Object.assign(
  ...['package.json', 'skeleton/package.json']
    .filter(existsSync)
    .map((path) => JSON.parse(read(path)).scripts),
);
const anchorsOf = (page) =>
  [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

for (const page of [
  'README.md',
  ...readdirSync('docs').map((name) => `docs/${name}`),
]) {
  if (!page.endsWith('.md')) continue;
  const links = [
    ...read(page).matchAll(/\]\(([\w./-]*)(?:#([\w-]+))?\)/g),
  ].filter(([, file, anchor]) => {
    const target = file ? join(dirname(page), file) : page;
    return (
      !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor))
    );
  });
  // `test:inherited` comes with make-mine.
  const commands = [
    ...read(page).matchAll(/npm run (?:-s )?([\w:-]+)/g),
  ].filter(([, name]) => !(name in scripts) && name !== 'test:inherited');
  for (const [text] of [...links, ...commands]) {
    console.error(`${page}: ${text} leads nowhere`);
    process.exitCode = 1;
  }
}
