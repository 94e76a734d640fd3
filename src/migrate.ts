import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module.js';
import { StartupError } from './common/index.js';
import { EmbeddedPostgres } from './database/index.js';

// Making the providers migrates the database. Nothing listens, and no task runs.
try {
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
