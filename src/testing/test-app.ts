import type { Abstract, ModuleMetadata, Type } from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { Test, type TestingModuleBuilder } from '@nestjs/testing';
import type { Server } from 'node:http';
import {
  BackgroundTaskQueue,
  TaskInspector,
} from '../background-task/index.js';
import { ENVIRONMENT, type Environment } from '../config/index.js';
import {
  HttpClientFactory,
  type HttpClientToken,
} from '../http-client/index.js';
import { APP_OPTIONS, configureApp } from '../web/index.js';
import { MockUpstream } from './mock-upstream.js';
import { createTestDatabase, type TestDatabase } from './test-database.js';

export interface TestAppOptions extends ModuleMetadata {
  /** The settings. The process's own variables and `.env` are never read. */
  env?: Environment;
  /** For `overrideProvider` and the like. */
  override?: (builder: TestingModuleBuilder) => TestingModuleBuilder;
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

/** Boots the given modules as `main.ts` would: `createTestApp({ imports: [AppModule] })`. */
export async function createTestApp(options: TestAppOptions): Promise<TestApp> {
  const { env, override = (builder) => builder, ...metadata } = options;
  const database = env?.DATABASE_URL ? undefined : await createTestDatabase();
  const builder = Test.createTestingModule(metadata)
    .overrideProvider(ENVIRONMENT)
    .useValue({
      NODE_ENV: 'test',
      LOG_LEVEL: 'silent',
      DATABASE_URL: database?.url,
      ...env,
    });
  let nest: NestExpressApplication | undefined;
  try {
    const module = await override(builder).compile();
    nest = module.createNestApplication<NestExpressApplication>(APP_OPTIONS);
    configureApp(nest);
    await nest.listen(0, '127.0.0.1');
    return new TestApp(nest, await nest.getUrl(), database);
  } catch (error) {
    await nest?.close();
    await database?.drop();
    throw error;
  }
}
