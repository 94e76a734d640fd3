// Writes a task, a typed client or a migration from scripts/templates, and wires it into a module.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { addToList, saveAll } from './source-files.js';
import { UsageError } from './usage-error.js';

const USAGE =
  'Usage: npm run generate -- task|client|migration <name> [module]';
const APP_MODULE = 'src/app.module.ts';
/** The starter's own folders, and those that its build or linter leaves out. */
const RESERVED_IN_A_CLONE =
  /^(auth|background-task|common|config|console|database|examples|fixtures|generated|grpc-client|health|http-client|observability|scope|testing|web)$/;
/** In a project that installs the package, all of src/ is the team's. */
const isClone = existsSync('src/core.module.ts') && existsSync('src/scope');

const [kind, name, folder = name, ...extra] = process.argv.slice(2);
const modulePath = `src/${folder}/${folder}.module.ts`;
/** The new text of each file. Nothing is written until all of it is ready. */
const files = new Map();

const generators = {
  task() {
    const from = create('task');
    create('task.spec');
    wire(modulePath, 'providers', fill('__Name__Task'), {
      [fill('__Name__Task')]: from,
    });
  },

  client() {
    const client = fill('__Name__Client');
    const settings = fill('__Name__Settings');
    wire(modulePath, 'imports', template('client-registration'), {
      HttpClientModule: 'nest-tasks-starter/http-client',
      [client]: create('client'),
      [settings]: create('settings'),
    });
    create('client.spec');
    wire(APP_MODULE, 'ConfigModule.forRoot', settings, {
      [settings]: `./${folder}/${name}.settings.js`,
    });
  },

  migration() {
    const migration = fill('__camelName__Migration');
    const source = /^create-[a-z]/.test(name) ? 'table-migration' : 'migration';
    wire(modulePath, 'imports', `DatabaseModule.forFeature([${migration}])`, {
      DatabaseModule: 'nest-tasks-starter/database',
      [migration]: create('migration', source),
    });
  },
};

function pascalCase(text) {
  return text.replace(/(?:^|-)(.)/g, (_, letter) => letter.toUpperCase());
}

function fill(text) {
  const values = {
    name,
    Name: pascalCase(name),
    camelName: name[0] + pascalCase(name).slice(1),
    NAME: name.toUpperCase().replaceAll('-', '_'),
    Module: pascalCase(folder),
    taskName: folder === name ? name : `${folder}.${name}`,
    table: name.replace('create-', '').replaceAll('-', '_'),
    timestamp: new Date().toISOString().replace(/\D/g, '').slice(0, 14),
  };
  return text.replace(/__([a-zA-Z]+)__/g, (_, key) => values[key]);
}

/** A template in the project's own scripts/templates wins over the package's. */
function template(source) {
  const path = ['scripts', import.meta.dirname]
    .map((folder) => join(folder, 'templates', `${source}.ts.txt`))
    .find(existsSync);
  return fill(readFileSync(path, 'utf8'));
}

/** Adds a new file, and returns the path by which its module imports it. */
function create(suffix, source = suffix) {
  const path = `src/${folder}/${name}.${suffix}.ts`;
  if (existsSync(path)) throw new UsageError(`${path} already exists.`);
  files.set(path, template(source));
  return `./${name}.${suffix}.js`;
}

function wire(path, list, entry, imports) {
  const text = files.get(path) ?? readFileSync(path, 'utf8');
  files.set(path, addToList(path, text, list, entry, imports));
}

try {
  if (!Object.hasOwn(generators, kind) || !name || extra.length > 0)
    throw new UsageError(USAGE);
  for (const word of [name, folder]) {
    if (!/^[a-z][a-z\d]*(-[a-z\d]+)*$/.test(word) || word.length > 40) {
      throw new UsageError(
        `${JSON.stringify(word)} must be like "send-digest": up to 40 lower-case letters, digits and hyphens, starting with a letter.`,
      );
    }
  }
  if (!existsSync(APP_MODULE))
    throw new UsageError(
      `There is no ${APP_MODULE}. Run this in the project's root.`,
    );
  if (isClone && RESERVED_IN_A_CLONE.test(folder))
    throw new UsageError(`src/${folder} is reserved. Name another module.`);

  if (!existsSync(modulePath)) {
    const module = fill('__Module__Module');
    files.set(modulePath, template('module'));
    wire(APP_MODULE, 'imports', module, {
      [module]: `./${folder}/${folder}.module.js`,
    });
  }
  generators[kind]();
  await saveAll(files);
} catch (error) {
  if (!(error instanceof UsageError)) throw error;
  console.error(`${error.message}\nNothing was written.`);
  process.exitCode = 1;
}
