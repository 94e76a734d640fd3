// What a team should know about the differences between two unpacked starters.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { skeletonOf, writeFiles } from './skeleton.js';
import { STARTER } from './starter-package.js';

/** Steps are compared by their text and not by version, since two commits may share a version. */
export function newUpgradeSteps(previous, next) {
  const known = new Set(previous ? stepsOf(previous) : []);
  return stepsOf(next)
    .filter((step) => !known.has(step))
    .map((step) =>
      step.replace(/\]\((?=[\w-]+\.md)/g, `](node_modules/${STARTER}/docs/`),
    );
}

/** The list items under the heading "Upgrade steps" of docs/upgrading.md. */
function stepsOf({ root }) {
  const page = join(root, 'docs/upgrading.md');
  if (!existsSync(page)) return [];
  const section = readFileSync(page, 'utf8')
    .replaceAll('\r\n', '\n')
    .split(/^## /m)
    .find((each) => each.startsWith('Upgrade steps\n'));
  return section?.match(/^(-|\d+\.) .*(\n+ .*)*/gm) ?? [];
}

/** A diff of the two skeletons. Where git is missing, only the paths of the changed files. */
export function skeletonChanges(previous, next, name) {
  const [before, after] = [previous, next].map((starter) =>
    skeletonOf(starter, name),
  );
  // A starter without a skeleton made no project, so there is nothing to compare.
  if (before.size === 0 || after.size === 0) return '';
  const changed = [...new Set([...before.keys(), ...after.keys()])].filter(
    (path) => before.get(path) !== after.get(path),
  );
  if (changed.length === 0) return '';

  const cwd = dirname(next.root);
  writeFiles(join(cwd, 'old'), before);
  writeFiles(join(cwd, 'new'), after);
  const { stdout } = spawnSync(
    'git',
    ['diff', '--no-index', '--no-prefix', '--no-ext-diff', 'old', 'new'],
    { cwd, encoding: 'utf8' },
  );
  return stdout?.trimEnd() || changed.join('\n');
}
