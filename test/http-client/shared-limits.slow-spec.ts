import { Injectable } from '@nestjs/common';
import { Task } from '../../src/background-task/index.js';
import { Database, DatabaseModule } from '../../src/database/index.js';
import {
  HttpClient,
  HttpClientModule,
  type Resilience,
} from '../../src/http-client/index.js';
import {
  createTestDatabase,
  eventually,
  type TestDatabase,
} from '../../src/testing/index.js';
import {
  createStores,
  describeOnBackends,
  describeWith,
} from '../support/backends.js';
import { createCoreApp } from '../support/core.js';
import { startPgBouncer } from '../support/pgbouncer.js';
import { execute } from '../support/sql.js';
import { startProxy } from '../support/tcp-proxy.js';
import { failure, ok, reply, times, useHttp } from './support.js';

const { boot, closing, serve } = useHttp();
const LONG = 600_000;
const shared = true;

let database: TestDatabase;
let clients = 0;
beforeAll(async () => {
  database = await createTestDatabase();
  const name = new URL(database.url).pathname.slice(1);
  await execute(
    database.url,
    `alter database ${name} set default_transaction_isolation = 'serializable'`,
  );
});
afterAll(() => database.drop());

/** Two applications with the same client. They share nothing but the database, as processes would. */
async function fleet(
  baseUrl: string,
  rateLimit: Resilience['rateLimit'],
  url = database.url,
) {
  const name = `Api${++clients}`;
  const start = async () => {
    const booted = await boot({
      imports: [
        DatabaseModule.forRoot({ url, poolSize: 1 }),
        HttpClientModule.register(name, { baseUrl, resilience: { rateLimit } }),
      ],
    });
    return { ...booted, http: booted.factory.get(name) };
  };
  return [await start(), await start()];
}

async function expectExactCounts(url: string) {
  const upstream = await serve(ok);
  const apps = await fleet(
    upstream.url,
    [
      { max: 7, perMs: LONG, shared },
      { max: 30, perMs: LONG, shared, per: 'client' },
    ],
    url,
  );
  const callAll = (partitions: string[]) =>
    times(60, (n) => {
      const partition = partitions[n % partitions.length];
      return apps[n % 2].http
        .get('/{n}', { params: { n: n % partitions.length }, partition })
        .catch((error) => error);
    });
  const outcomes = await callAll(['a', "b'; --\\", 'c']);
  for (const n of [0, 1, 2])
    expect(upstream.requests.filter(({ url }) => url === `/${n}`)).toHaveLength(
      7,
    );
  for (const error of outcomes.filter((outcome) => outcome !== 'ok'))
    expect(error).toMatchObject({ name: 'HttpRateLimitedError', unsent: true });
  await callAll(['d', 'e', 'f']);
  expect(upstream.requests).toHaveLength(30);
  expect(apps.flatMap(({ logs }) => logs).join()).not.toContain('is away');
}

describe('a shared limit', () => {
  it('counts all processes together, for each partition and for the client', () =>
    expectExactCounts(database.url));

  it('lets calls wait for their turn, and serves every process', async () => {
    const { url, requests } = await serve(ok);
    const apps = await fleet(url, { max: 4, perMs: 300, shared });
    await times(16, (n) => apps[n % 2].http.get('/'));
    // The server shares this process, so it may note an arrival late.
    expect(requests[15].at - requests[0].at).toBeGreaterThan(750);
  });

  it.each(['partition', 'client'] as const)(
    'per %s makes every process keep the wait of a 429, for that partition only',
    async (per) => {
      const { url, requests } = await serve(
        reply(429, '', { 'retry-after': 600 }),
        ok,
      );
      const [one, other] = await fleet(url, {
        max: 100,
        perMs: 1000,
        shared,
        per,
      });
      await failure(one.http.get('/', { partition: 'a' }));
      const errors = await times(100, () =>
        failure(other.http.get('/', { partition: 'a' })),
      );
      for (const { unsent, retryAfterMs, message } of errors) {
        expect([unsent, retryAfterMs! > 590_000]).toEqual([true, true]);
        expect(message).toContain('the wait that the upstream asked for');
      }
      expect(await other.http.get('/', { partition: 'b' })).toBe('ok');
      expect(requests).toHaveLength(2);
    },
  );

  it("keeps that wait for a call that already queues under the client's limit", async () => {
    const { url, requests } = await serve(
      ok,
      reply(429, '', { 'retry-after': 600 }),
      ok,
    );
    const [one, other] = await fleet(url, [
      { max: 100, perMs: 1000, shared },
      { max: 1, perMs: 5000, per: 'client' },
    ]);
    await other.http.get('/');
    const queued = failure(other.http.get('/'));
    await failure(one.http.get('/'));
    expect(await queued).toMatchObject({ unsent: true });
    expect(requests).toHaveLength(2);
  });

  it('goes on when that wait is over', async () => {
    const { url, requests } = await serve(
      reply(429, '', { 'retry-after': 0.4 }),
      ok,
    );
    const [one, other] = await fleet(url, { max: 100, perMs: 1000, shared });
    await failure(one.http.post('/'));
    await other.http.post('/');
    expect(requests[1].at + 5).toBeGreaterThan(requests[0].at + 400);
  });

  it('gets back the turn of a call that never left', async () => {
    const { url } = await serve(ok);
    const [one, other] = await fleet(url, { max: 1, perMs: LONG, shared });
    await expect(one.http.get('/', { headers: { a: '\n' } })).rejects.toThrow(
      'not allowed',
    );
    expect(await eventually(() => other.http.get('/'))).toBe('ok');
  });

  it("outlives the caller's transaction, which holds the pool's only connection, and its process", async () => {
    const { url } = await serve(ok);
    const [one, other] = await fleet(url, { max: 1, perMs: LONG, shared });
    const rolledBack = one.app.get(Database).transaction(async () => {
      throw new Error(await one.http.get('/', { response: 'text' }));
    });
    await expect(rolledBack).rejects.toThrow(/^ok$/);
    await one.app.close();
    expect(await failure(other.http.get('/'))).toMatchObject({ unsent: true });
  });

  it.each(['close', 'silence'] as const)(
    'is counted alone, with one warning, after the store has gone (%s), and together again later',
    async (fault) => {
      const { url, requests } = await serve(ok);
      const link = await closing(startProxy(database.url));
      const apps = await fleet(url, { max: 2, perMs: LONG, shared }, link.url);
      const call = (n: number, partition: string) =>
        apps[n % 2].http.get('/', { partition }).catch(() => {});
      link[fault]();
      await times(10, (n) => call(n, 'during'));
      expect(requests).toHaveLength(4);
      // Nest has one logger, so the application that started last has the lines of both.
      const logged = (text: string) =>
        apps[1].logs.filter((line) => line.includes(text));
      expect(logged('counts alone')).toHaveLength(2);

      await link.restore();
      await eventually(async () => {
        await times(2, (n) => call(n, 'during'));
        expect(logged('The store of shared rate limits is back')).toHaveLength(
          2,
        );
      });
      await times(10, (n) => call(n, 'after'));
      expect(requests).toHaveLength(6);
    },
  );

  it('has its old rows deleted', async () => {
    const { url } = await serve(ok);
    const [{ http }] = await fleet(url, { max: 1, perMs: 1000, shared });
    await execute(
      database.url,
      "insert into shared_limits values ('old', gen_random_uuid(), now(), '{}', '{}', 0, now())",
    );
    await http.get('/');
    expect(
      await execute(
        database.url,
        "select from shared_limits where key = 'old'",
      ),
    ).toEqual([]);
  });
});

it('a limit that is not shared needs no query', async () => {
  const { url } = await serve(ok);
  const link = await closing(startProxy(database.url));
  const [, { http, logs }] = await fleet(url, { max: 1, perMs: 1 }, link.url);
  link.close();
  await http.get('/');
  expect(logs.join()).not.toContain('store');
});

describeWith('pgbouncer')('through PgBouncer', () => {
  it('a shared limit counts exactly', async () =>
    expectExactCounts((await closing(startPgBouncer(database.url))).url));
});

@Injectable()
class CrmClient {
  constructor(readonly http: HttpClient) {}
}

@Task({ name: 'crm.call', attempts: 1 })
class CallTask {
  constructor(private readonly crm: CrmClient) {}

  /** As a vendor's SDK does, it wraps the error of `fetch` in one of its own. */
  async run() {
    const response = await this.crm.http.fetch(baseUrl).catch((cause) => {
      throw new Error('Connection error.', { cause });
    });
    return response.text();
  }
}
let baseUrl: string;

describeOnBackends('tasks with one attempt each', (backend) => {
  it('wait for their turn under a shared limit, also behind an SDK', async () => {
    const stores = await closing(createStores(backend));
    const { url, requests } = await serve(ok);
    baseUrl = url;
    const app = await closing(
      createCoreApp({
        env: stores.env,
        imports: [
          HttpClientModule.register(CrmClient, {
            baseUrl,
            resilience: {
              deadlineMs: 1500,
              rateLimit: { max: 3, perMs: 2500, shared },
            },
          }),
        ],
        providers: [CallTask],
      }),
    );
    for (const task of await times(5, () => app.queue.enqueue(CallTask)))
      expect(await app.queue.waitFor(task)).toMatchObject({
        state: 'succeeded',
        attempts: 1,
        result: 'ok',
      });
    expect(requests).toHaveLength(5);
  });
});
