// Compiles the ```ts blocks of each page, laid over the repository in memory. A block that
// names a file in recipes/ must equal that file instead, and `--write` makes it so.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import ts from 'typescript';
import { blocksOf } from './blocks.js';

const { config } = ts.readConfigFile('tsconfig.json', (path) =>
  ts.sys.readFile(path),
);
const options = {
  ...ts.parseJsonConfigFileContent(config, ts.sys, resolve()).options,
  noEmit: true,
};
const disk = ts.createCompilerHost(options);
const parsed = new Map();

/** The recipes' own step compiles and tests these files, with the libraries that they need. */
function compare(page, recipes) {
  for (const { code, line, path } of recipes) {
    const wanted = `// ${path}\n${readFileSync(path, 'utf8')}`;
    if (code === wanted) continue;
    if (process.argv.includes('--write')) {
      const text = readFileSync(page, 'utf8');
      writeFileSync(
        page,
        text.replace(`${code}\`\`\``, () => `${wanted}\`\`\``),
      );
    } else {
      console.error(
        `${page}:${line}: differs from ${path}. Run: node .ci/snippets.js --write`,
      );
      process.exitCode = 1;
    }
  }
  if (recipes.length > 0) console.log(`${page}: ${recipes.length} compared`);
}

const isRecipe = ({ path }) => path.startsWith('recipes/');

/** One program for each page, so that two pages may use the same path or table name. */
function check(page) {
  const all = blocksOf(page);
  compare(page, all.filter(isRecipe));
  const blocks = new Map();
  for (const block of all.filter((each) => !isRecipe(each)).reverse()) {
    const path = resolve(block.path);
    // When a page shows a file twice, its imports see the last version.
    blocks.set(blocks.has(path) ? `${path}.${block.line}.ts` : path, block);
  }
  if (blocks.size === 0) return;
  const program = ts.createProgram([...blocks.keys()], options, {
    ...disk,
    directoryExists: undefined,
    fileExists: (path) => blocks.has(path) || disk.fileExists(path),
    getSourceFile(path, format) {
      if (blocks.has(path))
        return ts.createSourceFile(path, blocks.get(path).code, format);
      if (!parsed.has(path)) parsed.set(path, disk.getSourceFile(path, format));
      return parsed.get(path);
    },
  });
  for (const [path, { line }] of blocks) {
    const file = program.getSourceFile(path);
    for (const { start, messageText } of [
      ...program.getSyntacticDiagnostics(file),
      ...program.getSemanticDiagnostics(file),
    ]) {
      const at = line + 1 + file.getLineAndCharacterOfPosition(start).line;
      const message = ts.flattenDiagnosticMessageText(messageText, '\n');
      console.error(`${page}:${at}: ${message}`);
      process.exitCode = 1;
    }
  }
  console.log(`${page}: ${blocks.size} checked`);
}

['README.md', ...readdirSync('docs').map((name) => `docs/${name}`)]
  .filter((page) => page.endsWith('.md') && existsSync(page))
  .forEach(check);
