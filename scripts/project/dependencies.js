// What a project's package.json needs in order to run on a given starter.
import semver from 'semver';
import { parseJson, stringifyLike } from './json-files.js';
import { STARTER } from './starter-package.js';

export function vendorPathOf({ version }) {
  return `vendor/${STARTER}-${version}.tgz`;
}

/**
 * The text of a project's package.json, changed to depend on the starter with this manifest and on
 * that starter's peers. Also returns one line for each range that changed.
 */
export function dependOnStarter(text, starter) {
  const project = parseJson(text, 'package.json');
  const dependencies = (project.dependencies ??= {});
  dependencies[STARTER] = `file:${vendorPathOf(starter)}`;

  const changes = [];
  for (const [name, range] of Object.entries(starter.peerDependencies)) {
    const section =
      [project.devDependencies, project.optionalDependencies].find(
        (other) => other && name in other,
      ) ?? dependencies;
    const own = section[name];
    if (!own && starter.peerDependenciesMeta?.[name]?.optional) continue;
    // A team that has pinned or updated a package within the starter's range keeps its choice.
    if (semver.validRange(own) && semver.subset(own, range)) continue;
    section[name] = range;
    changes.push(`${name}: ${own ?? 'none'} -> ${range}`);
  }

  project.dependencies = Object.fromEntries(
    Object.entries(dependencies).sort(([a], [b]) => a.localeCompare(b, 'en')),
  );
  return { text: stringifyLike(text, project), changes };
}
