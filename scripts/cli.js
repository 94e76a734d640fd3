#!/usr/bin/env node
// The package's command. Each subcommand is imported only when it runs, because a production
// install lacks the tools that `generate` needs.
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { UsageError } from './usage-error.js';

const USAGE = `Usage: nest-tasks-starter [command]

  (none)                             Runs the starter itself, with its examples
  new <folder>                       Writes a project of your own
  update <clone | git URL | file>    Brings a later starter into this project
  generate <kind> <name> [module]    Writes a task, a client or a migration
  migrate                            Runs the migrations of the built application
  with-database <command>            Runs a command with DATABASE_URL set`;

// Taken out of `argv`, so that each script finds its own arguments where it would if run alone.
const [command = 'serve'] = process.argv.splice(2, 1);
const args = process.argv.slice(2);

const commands = {
  serve: () => runBuilt('main.js'),
  new: async () => (await import('./project/new.js')).newProject(args),
  update: async () => (await import('./project/update.js')).update(args),
  generate: () => import('./generate.js'),
  migrate() {
    // A folder without src/ or dist/ has no application but the starter's, as for `serve`.
    if (existsSync('src') || existsSync('dist')) {
      const appModule = resolve('dist/app.module.js');
      if (!existsSync(appModule))
        throw new UsageError(`${appModule} is missing. Run \`npm run build\`.`);
      process.argv[2] = appModule;
    }
    return runBuilt('migrate.js');
  },
  'with-database': () => runBuilt('with-database.js'),
  '--help': () => console.log(USAGE),
};

function runBuilt(file) {
  const url = new URL(`../dist/${file}`, import.meta.url);
  if (!existsSync(url))
    throw new UsageError('The starter is not built. Run `npm run build`.');
  process.setSourceMapsEnabled(true);
  return import(url);
}

try {
  if (!Object.hasOwn(commands, command)) throw new UsageError(USAGE);
  await commands[command]();
} catch (error) {
  if (error.code === 'ERR_MODULE_NOT_FOUND') {
    console.error(
      `${error.message}\nRun \`npm ci\` in the project or the clone that this path lies in.`,
    );
  } else if (error instanceof UsageError) console.error(error.message);
  else throw error;
  process.exitCode = 1;
}
