import type { Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { pathToFileURL } from 'node:url';
import { StartupError } from './common/index.js';
import { EmbeddedPostgres } from './database/index.js';

// The package's command passes the path of a project's own compiled app.module.js.
const [path] = process.argv.slice(2);
const url = path ? pathToFileURL(path).href : './app.module.js';

// Creating the application opens the database, which runs the migrations. The application is never
// started, so nothing listens and no task runs.
try {
  const { AppModule }: { AppModule: Type } = await import(url);
  const app = await NestFactory.create(AppModule, {
    abortOnError: false,
    logger: false,
  });
  await app.close();
  console.log('The database is up to date.');
  process.exit(0);
} catch (error) {
  console.error(error instanceof StartupError ? error.message : error);
  await EmbeddedPostgres.releaseAll();
  process.exit(1);
}
