import { inspect } from 'node:util';
import {
  HttpCircuitOpenError,
  HttpInvalidRequestError,
  type Resilience,
} from '../../src/http-client/index.js';
import type { Caller } from '../../src/scope/index.js';
import { eventually } from '../../src/testing/eventually.js';
import {
  asTenant,
  failure,
  hang,
  Note,
  ok,
  reply,
  times,
  useHttp,
} from './support.js';

const { serve, connect, pair } = useHttp();
const partition = (caller: Caller) => caller.tenant;
const LONG = 600_000;

describe('each partition', () => {
  it('has its own token, which a 401 of another leaves alone', async () => {
    const asked: unknown[] = [];
    const { http } = await pair(
      {
        partition,
        auth: {
          bearer: {
            getToken: async ({ partition }) => ({
              token: `${partition}${asked.push(partition)}`,
            }),
          },
        },
      },
      (out, { headers: { authorization } }) =>
        reply(authorization === 'Bearer b2' ? 401 : 200, authorization)(out),
    );
    expect([
      await asTenant('a', () => http.get('/')),
      await asTenant('a', () => http.get('/', { partition: 'b' })),
      await asTenant('a', () => http.get('/')),
      await http.get('/'),
    ]).toEqual(['Bearer a1', 'Bearer b3', 'Bearer a1', 'Bearer undefined4']);
  });

  it("has its own breaker, and no error quotes another's reply", async () => {
    const { http, logs } = await pair(
      { resilience: { retry: false, breaker: { failures: 1, openMs: LONG } } },
      reply(500, 'the books of a'),
      ok,
      reply(500),
    );
    const get = (partition: string) => http.get('/', { partition });
    await failure(get('a'));
    expect(await failure(get('a'))).toBeInstanceOf(HttpCircuitOpenError);
    expect(await get('b')).toBe('ok');
    await failure(get('b'));
    expect(inspect(await failure(get('b')))).not.toContain('books');
    expect(logs.join()).toContain('Api in the partition \\"a\\" has opened');
  });

  it('fails at once where its limit or a 429 would keep it over maxWaitMs, so that its task frees a slot', async () => {
    const { http } = await pair(
      {
        resilience: {
          deadlineMs: LONG,
          maxWaitMs: 500,
          rateLimit: { max: 1, perMs: LONG / 2 },
        },
      },
      ok,
      (out) => out.writeHead(429, { 'retry-after': '100' }).end(),
    );
    const get = (partition: string) => http.get('/', { partition });
    await get('a');
    expect(await failure(get('a'))).toMatchObject({
      unsent: true,
      message: expect.stringContaining('is over 500 ms away'),
    });
    expect(await failure(get('b'))).toMatchObject({
      status: 429,
      retryAfterMs: 100_000,
    });
    expect(await failure(get('b'))).toMatchObject({
      unsent: true,
      message: expect.stringContaining('upstream asked for is over 500 ms'),
    });
  });

  it('keeps its breaker closed while another holds all the connections', async () => {
    const { http } = await pair(
      {
        connection: { max: 1 },
        resilience: { retry: false, breaker: { failures: 1, openMs: LONG } },
      },
      (out) => out.write('endless'),
      ok,
    );
    const { body } = await http.stream('/', { partition: 'a' });
    const impatient = { partition: 'b', resilience: { attemptTimeoutMs: 10 } };
    expect(await failure(http.get('/', impatient))).toMatchObject({
      name: 'HttpTimeoutError',
    });
    body.destroy();
    expect(await http.get('/', { partition: 'b' })).toBe('ok');
  });

  it.each(['a', undefined])(
    'keeps a list that %s began, whoever takes the next page',
    async (tenant) => {
      const { http, requests } = await pair(
        {
          partition,
          auth: {
            bearer: {
              getToken: async ({ partition }) => ({ token: `${partition}` }),
            },
          },
        },
        reply(200, [{ id: 1, text: '' }], { link: '</2>; rel="next"' }),
        reply(200, []),
      );
      const pages = http.paginate('/', { response: Note });
      await (tenant ? asTenant(tenant, () => pages.next()) : pages.next());
      await asTenant('b', () => pages.next());
      expect(requests[1].headers.authorization).toBe(`Bearer ${tenant}`);
    },
  );

  it('has its own pause, and shares the connections', async () => {
    const { http, sockets } = await pair(
      { connection: { max: 1 } },
      reply(429, '', { 'retry-after': 600 }),
      ok,
    );
    await failure(http.get('/', { partition: 'a' }));
    expect(await failure(http.get('/', { partition: 'a' }))).toMatchObject({
      unsent: true,
    });
    expect(await http.get('/', { partition: 'b' })).toBe('ok');
    expect(sockets.total).toBe(1);
  });

  it("has its own rate limit, beside the client's", async () => {
    const { http, requests } = await pair(
      {
        resilience: {
          rateLimit: [
            { max: 3, perMs: LONG, per: 'client' },
            { max: 2, perMs: LONG },
          ],
        },
      },
      ok,
    );
    for (const partition of ['a', 'b'])
      await times(5, () =>
        http.get(`/${partition}`, { partition }).catch(() => {}),
      );
    expect(requests.map(({ url }) => url)).toEqual(['/a', '/a', '/b']);
  });
});

it('keeps maxPartitions, and refuses a further one only while all are in use', async () => {
  let tokens = 0;
  const { http, requests } = await pair(
    {
      maxPartitions: 2,
      auth: { bearer: { getToken: async () => ({ token: `${++tokens}` }) } },
    },
    (out, { url }) => (url === '/hang' ? hang : ok)(out, undefined as never),
  );
  for (const partition of 'abacab') await http.get('/', { partition });
  expect(tokens).toBe(4);
  for (const partition of 'ab') void failure(http.get('/hang', { partition }));
  await eventually(() => expect(requests).toHaveLength(8));
  expect(await failure(http.get('/', { partition: 'c' }))).toMatchObject({
    message: expect.stringContaining(
      '2 partitions are under way (maxPartitions)',
    ),
    unsent: true,
  });
});

it('refuses a partition that is no text, since all objects would share one', async () => {
  const { http } = await pair({ partition: (caller) => caller as never }, ok);
  expect(await failure(http.get('/'))).toBeInstanceOf(HttpInvalidRequestError);
});

it('names the origin in the errors of a client with many hosts, and no more of the URL', async () => {
  const { url } = await serve(reply(404));
  const { http } = await connect(undefined as never, { origins: 'any' });
  expect(
    await failure(http.get('', { baseUrl: `${url}/hook/secret` })),
  ).toMatchObject({
    message: `Api: GET / answered 404 (at ${url})`,
    origin: url,
  });
});

it.each<[Resilience['rateLimit'], string]>([
  [
    { max: 1, perMs: 1, shared: true },
    'Api: a rateLimit with shared: true needs a store',
  ],
  [[{ max: 1 } as never], 'rateLimit.perMs must be a whole number'],
  [
    { max: 1, perMs: 1, per: 'tenant' as never },
    "per must be 'partition' or 'client'",
  ],
  [
    [1, 2].map((max) => ({ max, perMs: 5, shared: true })),
    'the same per and perMs',
  ],
])('fails start-up for the rate limit %j', async (rateLimit, message) => {
  await expect(pair({ resilience: { rateLimit } }, ok)).rejects.toThrow(
    message,
  );
});
