import { Logger, type INestApplication, type Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { messageOf, StartupError } from './common/index.js';
import { Settings } from './config/index.js';
import { EmbeddedPostgres } from './database/index.js';
import { APP_OPTIONS, configureApp } from './web/index.js';

/** The time past the grace period after which the process exits, whatever is still open. */
const EXIT_OVERTIME_MS = 2800;

const logger = new Logger('Application');

/** Runs the application until SIGTERM or SIGINT. A start-up that fails exits with code 1. */
export async function serve(rootModule: Type): Promise<void> {
  const stopSignal = nextStopSignal();
  const app = await Promise.race([
    start(rootModule),
    giveUpAfter(stopSignal),
  ]).catch(async (error: unknown) => {
    console.error(error instanceof StartupError ? error.message : error);
    await EmbeddedPostgres.releaseAll();
    process.exit(1);
  });

  // A promise that one task forgot to await must not take the other tasks down with it.
  process.on('unhandledRejection', (error) =>
    logger.error('Unhandled rejection', error),
  );

  logger.log(`Shutting down on ${await stopSignal}`);
  setTimeout(
    () => process.exit(1),
    app.get(Settings).SHUTDOWN_GRACE_MS + EXIT_OVERTIME_MS,
  );
  await app.close();
  process.exit(0);
}

async function start(rootModule: Type): Promise<INestApplication> {
  const app = await NestFactory.create<NestExpressApplication>(rootModule, {
    ...APP_OPTIONS,
    // Nest would log a failed start itself, with a stack trace that hides the one useful line.
    abortOnError: false,
    bufferLogs: true,
    autoFlushLogs: false,
  });
  try {
    configureApp(app);
    app.flushLogs();
    await listen(app);
    return app;
  } catch (error) {
    await app.close();
    throw error;
  }
}

/**
 * Rejects 2 seconds after a stop signal. That ends a start-up that is stuck, for example while it waits
 * for another replica's migration.
 */
async function giveUpAfter(stopSignal: Promise<string>): Promise<never> {
  const signal = await stopSignal;
  await delay(2000);
  throw new StartupError(`Stopped by ${signal} before start-up had finished.`);
}

async function listen(app: INestApplication): Promise<void> {
  const { PORT: port, ROLE: role, listenHost: host } = app.get(Settings);
  // `app.listen` starts the workers before it binds the port. Try the port first, so that a process
  // that cannot listen never starts a task.
  const probe = createServer().listen(port, host);
  await once(probe, 'listening').catch((error: unknown) => {
    throw new StartupError(
      `Cannot listen on port ${port} (PORT, HOST): ${messageOf(error)}`,
    );
  });
  await once(probe.close(), 'close');

  await (host ? app.listen(port, host) : app.listen(port));
  logger.log(`Listening on ${await app.getUrl()} with the role "${role}"`);
}

/**
 * Resolves with the first stop signal. Later signals are ignored, because on Ctrl+C the terminal, npm
 * and the Nest CLI each send one.
 */
function nextStopSignal(): Promise<string> {
  return new Promise((resolve) =>
    process.on('SIGTERM', resolve).on('SIGINT', resolve),
  );
}
