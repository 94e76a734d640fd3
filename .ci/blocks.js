// The ```ts blocks of a page. Run as `node blocks.js PAGE`, it writes them into the current folder.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';

/** Each block is a whole file. It lives in src/notes/ unless its first line is `// its/path.ts`. */
export function blocksOf(page) {
  const text = readFileSync(page, 'utf8');
  return [...text.matchAll(/^( *)```ts\n([^]*?)^\1```/gm)].map((match) => {
    const code = match[2];
    const line = text.slice(0, match.index).split('\n').length;
    const named = /^ *\/\/ (\S+\.ts)\n/.exec(code)?.[1];
    return { code, line, path: named ?? `src/notes/line-${line}.ts` };
  });
}

if (process.argv[1] === import.meta.filename) {
  for (const { path, code } of blocksOf(process.argv[2])) {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, code);
  }
}
