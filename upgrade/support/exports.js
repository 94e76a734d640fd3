import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';

/** What a release's entry points and the `index.ts` of each folder export, and its commands: one line for each name. */
export async function exportsOf(release) {
  const src = join(release.root, 'src');
  const { exports, bin, scripts } = JSON.parse(
    readFileSync(join(release.root, 'package.json'), 'utf8'),
  );
  const modules = new Map();
  for (const [entry, target] of Object.entries(exports)) {
    const [, path] = /^\.\/dist\/(.+)\.js$/.exec(target) ?? [];
    if (path) modules.set(`package ${entry}`, path);
  }
  for (const folder of readdirSync(src)) {
    if (existsSync(join(src, folder, 'index.ts')))
      modules.set(`src/${folder}`, `${folder}/index`);
  }

  const fileOf = (path) => join(src, `${path}.ts`);
  const program = programOf([...modules.values()].map(fileOf), src);
  const checker = program.getTypeChecker();
  const names = [
    ...Object.keys(exports).map((entry) => `entry point ${entry}`),
    ...Object.keys(bin).map((name) => `command ${name}`),
    ...Object.keys(scripts).map((name) => `npm script ${name}`),
  ];
  for (const [label, path] of modules) {
    const file = program.getSourceFile(fileOf(path));
    const module = checker.getSymbolAtLocation(file);
    for (const { name } of checker.getExportsOfModule(module))
      names.push(`${label}: name ${name}`);
    // So that a class cannot turn into a mere type.
    for (const name of Object.keys(await release.import(`${path}.js`)))
      names.push(`${label}: value ${name}`);
  }
  return names;
}

/** Names need none of the libraries' types, which would take most of the time. */
function programOf(files, src) {
  const options = { module: ts.ModuleKind.Preserve, noLib: true, types: [] };
  return ts.createProgram(files, options, {
    ...ts.createCompilerHost(options),
    fileExists: (path) => path.startsWith(src) && existsSync(path),
  });
}
