import { Injectable } from '@nestjs/common';
import { IsInt } from 'class-validator';
import request from 'supertest';
import { Task } from '../../src/background-task/index.js';
import {
  ConfigModule,
  IsWholeNumber,
  Settings,
} from '../../src/config/index.js';
import { CoreModule } from '../../src/core.module.js';
import { Database } from '../../src/database/index.js';
import { HttpClient, HttpClientModule } from '../../src/http-client/index.js';
import { createTestApp, type TestApp } from '../../src/testing/index.js';
import { closeAfterEach } from '../support/cleanup.js';

class Count {
  @IsInt()
  count: number;
}

@Task({ name: 'failing', payload: Count })
class FailingTask {
  run(_count: Count) {
    throw new Error('No');
  }
}

@Injectable()
class PingClient {
  constructor(readonly http: HttpClient) {}
}

describe('CoreModule.forRoot', () => {
  let app: TestApp;
  const counted: string[] = [];

  beforeAll(async () => {
    const core = CoreModule.forRoot({
      name: 'shop',
      console: false,
      tasks: { attempts: 2, prefix: undefined },
      database: { queryTimeoutMs: 4321 },
      web: {
        openApi: (document) => document.setVersion('7'),
        securityHeaders: { xFrameOptions: { action: 'deny' } },
        rateLimitStorage: {
          async increment(key) {
            const totalHits = counted.push(key);
            const times = { timeToExpire: 1, timeToBlockExpire: 0 };
            return { totalHits, isBlocked: false, ...times };
          },
        },
      },
    });
    app = await createTestApp({
      imports: [
        ConfigModule.forRoot([Settings]),
        core,
        HttpClientModule.register(PingClient, { baseUrl: 'http://127.0.0.1' }),
      ],
      providers: [FailingTask],
      env: { TASK_PREFIX: 'kept', DATABASE_QUERY_TIMEOUT_MS: '60000' },
    });
  });
  afterAll(() => app.close());

  it("names the API's docs and the clients", async () => {
    const { body } = await request(app.server).get('/openapi.json');
    const upstream = app.mockClient(PingClient).on('GET /ping', {});
    await app.get(PingClient).http.get('/ping');

    expect(body.info).toMatchObject({ title: 'shop', version: '7' });
    expect(upstream.requests[0].headers['user-agent']).toBe('shop');
  });

  it('passes options on to the tasks', async () => {
    const task = await app.queue.enqueue(FailingTask, { count: 1 });

    expect((await app.tasks.fastForward(task)).attempts).toBe(2);
  });

  it('lets an option win over a setting, unless it is undefined', async () => {
    const { pool } = app.get(Database);
    const { rowCount } = await pool.query(
      `select from pg_namespace where nspname = 'bullmq_kept'`,
    );

    expect(pool.options.query_timeout).toBe(4321);
    expect(rowCount).toBe(1);
  });

  it('sets headers, and counts requests in the given storage', async () => {
    await request(app.server)
      .get('/v1/queues')
      .expect(200)
      .expect('X-Frame-Options', 'DENY');

    expect(counted).not.toEqual([]);
  });

  it('leaves out the console', async () => {
    await request(app.server).get('/admin').expect(404);
  });
});

describe('CoreModule.forRootAsync', () => {
  const open = closeAfterEach();

  class ShopSettings extends Settings {
    override MAX_BODY_BYTES = 10;

    @IsWholeNumber(1)
    SHOP_ATTEMPTS: number = 1;
  }

  it('takes options from a subclass of Settings, whose defaults hold', async () => {
    const app = await open(
      createTestApp({
        imports: [
          ConfigModule.forRoot([ShopSettings]),
          CoreModule.forRootAsync({
            inject: [ShopSettings],
            useFactory: ({ SHOP_ATTEMPTS: attempts }: ShopSettings) => ({
              tasks: { attempts },
            }),
          }),
        ],
        providers: [FailingTask],
        env: { SHOP_ATTEMPTS: '3' },
      }),
    );
    const task = await app.queue.enqueue(FailingTask, { count: 1 });

    expect((await app.tasks.fastForward(task)).attempts).toBe(3);
    await request(app.server).post('/v1/x').send({ a: 'too long' }).expect(413);
    await request(app.server).get('/admin').expect(200);
  });

  it('refuses a name that no header can carry', async () => {
    const core = CoreModule.forRootAsync({
      useFactory: () => ({ name: 'a\nb' }),
    });

    await expect(
      createTestApp({ imports: [ConfigModule.forRoot([Settings]), core] }),
    ).rejects.toThrow('name must be');
  });
});
