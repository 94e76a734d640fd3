import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { format, resolveConfig } from 'prettier';
import ts from 'typescript';
import { UsageError } from './usage-error.js';

/**
 * Appends `entry` to an array in a module's file, and adds the `imports` (paths by name) that the
 * file lacks. `list` is a property of `@Module`, or a function that takes the array.
 */
export function addToList(path, text, list, entry, imports) {
  const file = ts.createSourceFile(path, text, ts.ScriptTarget.Latest, true);
  const argumentOf = (callee) =>
    find(
      file,
      (node) =>
        ts.isCallExpression(node) && node.expression.getText() === callee,
    )?.arguments[0];
  const metadata = argumentOf('Module')?.properties;
  const property = metadata?.find((node) => node.name?.getText() === list);
  const array = (property?.initializer ?? argumentOf(list))?.elements;
  const append = (nodes, item) =>
    insert(
      text,
      nodes.end,
      nodes.length > 0 && !nodes.hasTrailingComma ? `,${item}` : item,
    );

  let edited;
  if (array) {
    edited = append(array, entry);
  } else if (metadata && !property && !list.includes('.')) {
    edited = append(metadata, `${list}: [${entry}]`);
  } else {
    throw new UsageError(`${path} has no plain array for ${list} to add to.`);
  }

  let lines = '';
  for (const [name, from] of Object.entries(imports)) {
    const known = find(file, (node) => declares(node, name));
    const source = ts.findAncestor(known, ts.isImportDeclaration);
    if (!known) lines += `\nimport { ${name} } from '${from}';`;
    else if (byName(source?.moduleSpecifier.text) !== from)
      throw new UsageError(`${path} already has another ${name}.`);
  }
  const lastImport = file.statements.findLast(ts.isImportDeclaration);
  return insert(edited, lastImport.end, lines);
}

/** Formats and writes the files (texts by path): all of them, or none. */
export async function saveAll(files) {
  const changes = [];
  for (const [path, text] of files) {
    if (path.endsWith('.ts')) refuseClashingClasses(path, text);
    const options = { ...(await resolveConfig(path)), filepath: path };
    const before = fs.existsSync(path) ? fs.readFileSync(path) : undefined;
    changes.push({ path, before, after: await format(text, options) });
  }

  const undo = [];
  try {
    for (const { path, before, after } of changes) {
      const newFolder = fs.mkdirSync(dirname(path), { recursive: true });
      fs.writeFileSync(path, after);
      undo.unshift(() =>
        before
          ? fs.writeFileSync(path, before)
          : fs.rmSync(newFolder ?? path, { recursive: true }),
      );
    }
  } catch (error) {
    for (const step of undo) step();
    throw new UsageError(error.message);
  }
  for (const { path, before } of changes)
    console.log(before ? 'Updated' : 'Created', path);
}

/** Throws if the file declares a class under a name that it also imports or declares elsewhere. */
function refuseClashingClasses(path, text) {
  const file = ts.createSourceFile(path, text, ts.ScriptTarget.Latest);
  for (const { name } of file.statements.filter(ts.isClassDeclaration)) {
    const clashes = (node) => node.name !== name && declares(node, name?.text);
    if (name && find(file, clashes))
      throw new UsageError(`${path} already has another ${name.text}.`);
  }
}

/** `../database/index.js` and `nest-tasks-starter/database` are the same module in a clone. */
function byName(path) {
  return path?.replace(/^\.\.\/([\w-]+)\/index\.js$/, 'nest-tasks-starter/$1');
}

function find(node, test) {
  return test(node) ? node : node.forEachChild((child) => find(child, test));
}

function declares(node, name) {
  return (
    (ts.isImportSpecifier(node) || ts.isClassDeclaration(node)) &&
    node.name?.text === name
  );
}

function insert(text, position, addition) {
  return text.slice(0, position) + addition + text.slice(position);
}
