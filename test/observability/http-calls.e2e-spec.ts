import { sql } from 'kysely';
import request from 'supertest';
import { Database } from '../../src/database/index.js';
import {
  HttpClientFactory,
  HttpClientModule,
} from '../../src/http-client/index.js';
import {
  createTestDatabase,
  eventually,
  type TestApp,
} from '../../src/testing/index.js';
import { closeAfterEach } from '../support/cleanup.js';
import { createCoreApp } from '../support/core.js';
import { captureLogs } from '../support/logs.js';
import { relayModule, startRecorder, StatusClient } from './fixtures/relay.js';

describe('call counts', () => {
  const closing = closeAfterEach();

  async function setUp() {
    const database = await createTestDatabase();
    await closing({ close: () => database.drop() });
    const upstream = await closing(startRecorder());
    const logs = captureLogs();
    const start = () =>
      createCoreApp({
        imports: [
          relayModule(upstream.url),
          HttpClientModule.register('Hooks', { origins: 'public' }),
        ],
        env: { DATABASE_URL: database.url, ROLE: 'api' },
        override: logs.override,
      });
    return { app: await closing(start()), start, upstream, logs };
  }

  const list = async (app: TestApp, query = '') =>
    (await request(app.server).get(`/v1/http-calls?${query}`).expect(200)).body;

  /** Summed over periods, since the hour may turn during a test. */
  async function totals(app: TestApp) {
    const sums: Record<string, number> = {};
    for (const { statusClass, count } of (await list(app)).data)
      sums[statusClass] = (sums[statusClass] ?? 0) + count;
    return sums;
  }

  it('adds up the calls of several applications, with those written at shutdown', async () => {
    const { app, start, upstream } = await setUp();
    const other = await start();
    const client = app.get(StatusClient);
    await Promise.allSettled(
      [200, 201, 404, 503, 'reset'].map((status) => client.ask(status)),
    );
    await client.http
      .get('/status/200', { signal: AbortSignal.abort() })
      .catch(() => {});
    await other.get(StatusClient).ask(200, 'hush');
    await other.close();

    await eventually(async () =>
      expect(await totals(app)).toEqual({
        '2xx': 3,
        '4xx': 1,
        '5xx': 1,
        error: 1,
        cancelled: 1,
      }),
    );
    expect((await list(app)).data).toContainEqual({
      period: expect.stringMatching(/:00:00\.000Z$/),
      client: 'StatusClient',
      host: upstream.host,
      method: 'GET',
      route: '/status/{status}',
      statusClass: '4xx',
      count: 1,
    });
  });

  it('keeps counts through a failed write, and does not fail the calls', async () => {
    const { app, logs } = await setUp();
    const { db } = app.get(Database);
    await sql`alter table http_calls rename to away`.execute(db);
    await app.get(StatusClient).ask(200);
    await eventually(() =>
      expect(logs.matching('Cannot write call counts')).toHaveLength(1),
    );
    await app.get(StatusClient).ask(200);
    await sql`alter table away rename to http_calls`.execute(db);
    await eventually(async () =>
      expect(await totals(app)).toEqual({ '2xx': 2 }),
    );
  });

  it('bounds the routes when ids are written into paths, and drops old rows', async () => {
    const { app, logs } = await setUp();
    const { db } = app.get(Database);
    await sql`insert into http_calls values (now() - interval '91 days', 'old', 'h', 'GET', '/', '2xx', 1)`.execute(
      db,
    );
    const { http } = app.get(StatusClient);
    await http.get(`/${'long'.repeat(1000)}`);
    for (let id = 1; id < 230; id++) await http.get(`/things/${id}`);

    await eventually(async () => {
      const { rows } = await sql`
        select count(distinct route)::int as routes, sum(count)::int as calls,
          sum(count) filter (where route = '(other)')::int as others
        from http_calls`.execute(db);
      expect(rows).toEqual([{ routes: 201, calls: 230, others: 30 }]);
    });
    expect(logs.matching('StatusClient has called 200 routes')).toHaveLength(1);
    const { text } = await request(app.server).get('/metrics');
    expect(
      text.match(/^http_client_call_duration_seconds_count/gm),
    ).toHaveLength(201);
  });

  it("bounds the hosts of a client that serves customers' own", async () => {
    const { app } = await setUp();
    const hooks = app.get(HttpClientFactory).get('Hooks');
    const signal = AbortSignal.abort(); // counted, and never sent
    for (let id = 0; id < 230; id++)
      await hooks
        .post('', { baseUrl: `https://c${id}.invalid`, signal })
        .catch(() => {});

    await eventually(async () => {
      const { rows } = await sql`
        select count(distinct host)::int as hosts, sum(count)::int as calls
        from http_calls`.execute(app.get(Database).db);
      expect(rows).toEqual([{ hosts: 201, calls: 230 }]);
    });
    expect((await request(app.server).get('/metrics')).text).not.toContain(
      '.invalid',
    );
  });

  it('sums per hour or UTC day, newest first, in pages', async () => {
    const { app } = await setUp();
    const kind = {
      client: 'c',
      host: 'h',
      method: 'GET',
      route: '/',
      statusClass: '2xx',
    };
    const hours = [
      '2030-01-01T00:00Z',
      '2030-01-01T23:00Z',
      '2030-01-02T00:00Z',
    ];
    await app
      .get(Database)
      .db.insertInto('http_calls')
      .values(
        hours.map((hour) => ({
          ...kind,
          hour: new Date(hour),
          count: 2 ** 31,
        })),
      )
      .execute();

    expect((await list(app, 'per=day')).data).toEqual([
      { ...kind, period: '2030-01-02T00:00:00.000Z', count: 2 ** 31 },
      { ...kind, period: '2030-01-01T00:00:00.000Z', count: 2 ** 32 },
    ]);
    expect(await list(app, 'per=hour&skip=1&take=1')).toMatchObject({
      data: [{ period: '2030-01-01T23:00:00.000Z' }],
      metadata: { skip: 1, take: 1, total: 3 },
    });
    const refused = await request(app.server)
      .get('/v1/http-calls?per=week')
      .expect(400);
    expect(refused.body.detail).toContain('per');
  });
});
