/** The package.json of an application, from that of the starter, which is also a library. */
export function ownManifest(text, name) {
  const manifest = JSON.parse(text);
  const { scripts, dependencies, devDependencies, peerDependencies } = manifest;
  const needed = Object.entries({
    ...without(dependencies, 'semver'),
    ...peerDependencies,
  })
    .filter(([each]) => !(each in devDependencies))
    .sort(([a], [b]) => a.localeCompare(b));
  const own = {
    name,
    private: true,
    ...without(
      manifest,
      'name description license bin exports files peerDependencies peerDependenciesMeta',
    ),
    dependencies: Object.fromEntries(needed),
    devDependencies: without(devDependencies, 'json-server'),
    scripts: {
      ...without(
        scripts,
        'bench build:package chaos make-mine new prepack prepare pretest:recipes remove-examples test:interop test:recipes test:upgrade',
      ),
      typecheck: 'tsc -p tsconfig.build.json --noEmit',
      'test:slow': `${scripts['test:slow']} --passWithNoTests`,
      'test:inherited': 'npm test -- --config jest.inherited.config.js',
    },
  };
  return JSON.stringify(own, null, 2);
}

function without(object, keys) {
  return Object.fromEntries(
    Object.entries(object).filter(([key]) => !keys.split(' ').includes(key)),
  );
}
