import type {
  Abstract,
  FactoryProvider,
  ModuleMetadata,
  Type,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import {
  Test,
  type TestingModule,
  type TestingModuleBuilder,
} from '@nestjs/testing';
import type { Server } from 'node:http';
import {
  BackgroundTaskModule,
  BackgroundTaskQueue,
  TASK_OPTIONS,
  TaskInspector,
  type BackgroundTaskOptions,
} from '../background-task/index.js';
import { ENVIRONMENT, Settings, type Environment } from '../config/index.js';
import {
  DATABASE_OPTIONS,
  DatabaseModule,
  type DatabaseOptions,
} from '../database/index.js';
import {
  HttpClientFactory,
  type HttpClientToken,
} from '../http-client/index.js';
import { applyAppSetups } from '../scope/index.js';
import { MockUpstream } from './mock-upstream.js';
import { createTestDatabase, type TestDatabase } from './test-database.js';

export interface TestAppOptions extends ModuleMetadata {
  /**
   * The values for `Settings`. They replace the process's variables and `.env`, which are not read. In
   * an application without `Settings`, only `DATABASE_URL`, `REDIS_URL` and `ROLE` have an effect.
   */
  env?: Environment;
  /** For `overrideProvider` and the like. */
  override?: (builder: TestingModuleBuilder) => TestingModuleBuilder;
  /** For what your own `main.ts` does before it listens, outside any `@AppSetup()`. */
  configure?: (app: NestExpressApplication) => unknown;
}

/** A running application on a throwaway database. */
export class TestApp {
  private readonly mocks: MockUpstream[] = [];

  constructor(
    readonly nest: NestExpressApplication,
    /** Where it listens, on loopback. */
    readonly url: string,
    private readonly database?: TestDatabase,
  ) {}

  /** For supertest: `request(app.server)`. */
  get server(): Server {
    return this.nest.getHttpServer();
  }

  /** A singleton from any module. */
  get<T>(token: Type<T> | Abstract<T> | string | symbol): T {
    return this.nest.get(token);
  }

  get queue(): BackgroundTaskQueue {
    return this.get(BackgroundTaskQueue);
  }

  /** Runs single attempts, and shows what was enqueued. With `ROLE: 'api'`, enqueued tasks stay queued. */
  get tasks(): TaskInspector {
    return this.get(TaskInspector);
  }

  /** Puts scripted replies in place of one client's network. The rest of its pipeline still runs. */
  mockClient(client: HttpClientToken): MockUpstream {
    const mock = new MockUpstream();
    this.get(HttpClientFactory).replaceTransport(client, (request) =>
      mock.answer(request),
    );
    this.mocks.push(mock);
    return mock;
  }

  /** Shuts the application down and drops its database. Throws if a mock met an unexpected request. */
  async close(): Promise<void> {
    await this.nest.close();
    await this.database?.drop();
    for (const mock of this.mocks) mock.verify();
  }
}

/**
 * Boots the given modules as `main.ts` would: `createTestApp({ imports: [AppModule] })`. Whatever
 * servers they name, the data and the queue go to a throwaway database, or to those in `env`.
 */
export async function createTestApp(options: TestAppOptions): Promise<TestApp> {
  const {
    env = {},
    override = (builder) => builder,
    configure,
    ...metadata
  } = options;
  const database = env.DATABASE_URL ? undefined : await createTestDatabase();
  const url = database?.url ?? env.DATABASE_URL;
  let nest: NestExpressApplication | undefined;
  try {
    const builder = Test.createTestingModule(metadata)
      .overrideProvider(ENVIRONMENT)
      .useValue({
        NODE_ENV: 'test',
        LOG_LEVEL: 'silent',
        ...env,
        DATABASE_URL: url,
      });
    amendOptions(builder, DatabaseModule, DATABASE_OPTIONS, { url });
    amendOptions(builder, BackgroundTaskModule, TASK_OPTIONS, {
      redisUrl: env.REDIS_URL,
      ...(env.ROLE === 'api' && { runTasks: false }),
    });
    const module = await override(builder).compile();
    // Import web/ only for applications that use it. It loads @nestjs/throttler, a CommonJS library
    // that Jest can import only with the starter's set-up file.
    const web = hasSettings(module)
      ? await import('../web/index.js')
      : undefined;
    nest = module.createNestApplication<NestExpressApplication>(
      web?.APP_OPTIONS,
    );
    if (web) web.configureApp(nest);
    else applyAppSetups(nest);
    await configure?.(nest);
    await nest.listen(0, '127.0.0.1');
    return new TestApp(nest, await nest.getUrl(), database);
  } catch (error) {
    await nest?.close();
    await database?.drop();
    throw error;
  }
}

/**
 * Overrides some of a module's options and keeps the rest. It finds the module's factory provider that
 * injects the options `token`, and wraps that factory.
 */
function amendOptions(
  builder: TestingModuleBuilder,
  module: Type,
  token: string | symbol,
  changes: DatabaseOptions | BackgroundTaskOptions,
): void {
  const providers: FactoryProvider[] = Reflect.getMetadata('providers', module);
  const reader = providers.find(({ inject }) => inject?.[0] === token);
  if (!reader)
    throw new Error(`No factory in ${module.name} injects its options first.`);
  builder.overrideProvider(reader.provide).useFactory({
    inject: reader.inject,
    factory: (options: object, ...others: unknown[]) =>
      reader.useFactory({ ...options, ...changes }, ...others),
  });
}

/**
 * Whether the application uses the starter's `Settings`, as one with `CoreModule` does. An application
 * that imports only single modules has none, and gets none of the starter's HTTP set-up.
 */
function hasSettings(module: TestingModule): boolean {
  return [...module.get(ModulesContainer).values()].some(({ providers }) =>
    providers.has(Settings),
  );
}
