import { getEventListeners } from 'node:events';
import type { ServerResponse } from 'node:http';
import {
  HttpCancelledError,
  HttpCircuitOpenError,
  HttpInvalidReplyError,
  HttpNetworkError,
  HttpNotFoundError,
  HttpRateLimitedError,
  HttpServerError,
  HttpTimeoutError,
  HttpUnauthorizedError,
  type HttpHandler,
  type TokenProvider,
} from '../../src/http-client/index.js';
import { eventually } from '../../src/testing/eventually.js';
import {
  failure,
  hang,
  Note,
  ok,
  reply,
  reset,
  times,
  useHttp,
  type Answer,
} from './support.js';

const { serve, pair } = useHttp();
const down = reply(503);

describe('retries', () => {
  it.each([408, 429, 500, 502, 503])(
    'repeat a call that gets %i',
    async (status) => {
      const { http } = await pair({}, reply(status), ok);
      expect(await http.get('/')).toBe('ok');
    },
  );

  it.each([
    ['get', 4],
    ['head', 4],
    ['put', 4],
    ['delete', 4],
    ['post', 1],
    ['patch', 1],
  ] as const)('give %s %i attempts', async (method, attempts) => {
    const { http, requests } = await pair({}, down);
    expect(await failure(http[method]('/'))).toMatchObject({ attempts });
    expect(requests).toHaveLength(attempts);
  });

  it('do not send a POST again that the server took and then reset', async () => {
    const { http, requests } = await pair({}, reset, ok);
    expect(await failure(http.post('/', { body: {} }))).toBeInstanceOf(
      HttpNetworkError,
    );
    expect(requests).toHaveLength(1);
  });

  it('send it again if it has an idempotency key, which stays the same', async () => {
    const { http, requests } = await pair({}, reset, ok);
    await http.post('/', { body: { a: 1 }, idempotencyKey: 'k1' });
    expect(
      requests.map(({ headers, body }) => [
        headers['idempotency-key'],
        String(body),
      ]),
    ).toEqual([
      ['k1', '{"a":1}'],
      ['k1', '{"a":1}'],
    ]);
  });

  it('wait longer each time', async () => {
    const { http, requests } = await pair(
      { resilience: { retry: { delayMs: 20 } } },
      down,
    );
    await failure(http.get('/'));
    expect(requests[3].at - requests[2].at).toBeGreaterThanOrEqual(39);
  });

  it('can be changed for one call', async () => {
    const { http } = await pair({}, down);
    const attempts = async (retry?: false | { retries: number }) =>
      (await failure(http.get('/', { resilience: { retry } }))).attempts;
    expect([
      await attempts(false),
      await attempts({ retries: 1 }),
      await attempts(),
    ]).toEqual([1, 2, 4]);
    await expect(
      http.get('/', { resilience: { deadlineMs: NaN } }),
    ).rejects.toThrow('resilience.deadlineMs must be');
  });

  it('wait for Retry-After, in seconds or as a date', async () => {
    const date = new Date(Date.now() + 1500).toUTCString();
    const inSeconds = await pair(
      {},
      reply(429, '', { 'retry-after': '1' }),
      ok,
    );
    const asDate = await pair({}, reply(503, '', { 'retry-after': date }), ok);
    await Promise.all([inSeconds.http.get('/'), asDate.http.get('/')]);
    // A timer may fire a millisecond early.
    expect(inSeconds.requests[1].at + 5).toBeGreaterThan(
      inSeconds.requests[0].at + 1000,
    );
    expect(asDate.requests[1].at + 5).toBeGreaterThan(Date.parse(date));
  });

  it('fail at once when Retry-After is beyond the deadline', async () => {
    const { http } = await pair({}, reply(429, '', { 'retry-after': '3600' }));
    const error = await failure(http.get('/'));
    expect(error).toBeInstanceOf(HttpRateLimitedError);
    expect(error).toMatchObject({ attempts: 1, retryAfterMs: 3_600_000 });
  });
});

describe('time limits and cancellation', () => {
  it('retries an attempt that times out', async () => {
    const { http, requests } = await pair(
      { resilience: { attemptTimeoutMs: 200 } },
      hang,
      ok,
    );
    expect(await http.get('/')).toBe('ok');
    expect(requests.length).toBeGreaterThan(1);
  });

  it('ends at the deadline when the body arrives a byte at a time', async () => {
    const { http, sockets } = await pair(
      { resilience: { deadlineMs: 100 } },
      (out) => {
        const timer = setInterval(() => out.write('x'), 5);
        out.on('close', () => clearInterval(timer));
      },
    );
    const error = await failure(http.get('/'));
    expect(error).toBeInstanceOf(HttpTimeoutError);
    expect(error.message).toContain('deadline of 100 ms');
    await eventually(() => expect(sockets.open.size).toBe(0));
  });

  it.each([
    {},
    { 'content-length': 100 },
    { 'content-length': 100, connection: 'close' },
  ])(
    'gives no partial result when a body with %j stops halfway',
    async (headers) => {
      const { http } = await pair({}, (out) =>
        out.writeHead(200, headers).write('half', () => out.socket?.end()),
      );
      expect(await failure(http.get('/'))).toBeInstanceOf(HttpNetworkError);
    },
  );

  it('ends a call as cancelled during its backoff, which the breaker does not count', async () => {
    const abort = new AbortController();
    const abortSoon: HttpHandler = {
      handle: (request, next) =>
        next(request).finally(() => setImmediate(() => abort.abort('enough'))),
    };
    const { http, factory, requests } = await pair(
      {
        attemptHandlers: [abortSoon],
        resilience: {
          deadlineMs: 900_000,
          retry: { delayMs: 600_000, maxDelayMs: 600_000 },
          breaker: { failures: 2 },
        },
      },
      down,
    );
    const error = await failure(http.get('/', { signal: abort.signal }));
    expect(error).toBeInstanceOf(HttpCancelledError);
    expect(error.cause).toBe('enough');
    expect(requests).toHaveLength(1);
    expect(factory.breakerStates()).toEqual({ Api: 'closed' });
  });

  it('sends nothing for a signal that has aborted, and leaves no listener on one that has not', async () => {
    const { http, requests } = await pair({}, ok);
    expect(
      await failure(http.get('/', { signal: AbortSignal.abort() })),
    ).toBeInstanceOf(HttpCancelledError);
    const { signal } = new AbortController();
    await times(20, () => http.get('/', { signal }));
    expect(requests).toHaveLength(20);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });
});

describe('the circuit breaker', () => {
  async function halfOpen(...answers: Answer[]) {
    const client = await pair(
      { resilience: { retry: false, breaker: { failures: 1, openMs: 20 } } },
      down,
      ...answers,
    );
    await failure(client.http.get('/'));
    const state = () => client.factory.breakerStates().Api;
    await eventually(() => expect(state()).toBe('half-open'));
    return { ...client, state };
  }

  it('opens for a quiet client after ten failures, and then sends nothing', async () => {
    const { http, requests, logs } = await pair({}, down);
    for (let call = 0; call < 10; call++)
      expect(await failure(http.post('/'))).toBeInstanceOf(HttpServerError);
    const error = await failure(http.get('/'));
    expect(error).toBeInstanceOf(HttpCircuitOpenError);
    expect(error.retryAfterMs).toBeGreaterThan(0);
    expect(requests).toHaveLength(10);
    expect(logs.join()).toContain('The circuit breaker of Api has opened');
  });

  it.each([
    [
      'failures that have left its window',
      { failures: 2, window: 2 },
      (n: number) => (n % 2 ? 503 : 200),
    ],
    ["the caller's own faults", {}, () => 404],
    ['anything when it is off', false, () => 503],
  ] as const)('stays closed for %s', async (_title, breaker, status) => {
    const { http, requests } = await pair(
      { resilience: { breaker } },
      (out, { number }) => reply(status(number))(out),
    );
    for (let call = 0; call < 25; call++) await http.post('/').catch(() => {});
    expect(requests).toHaveLength(25);
  });

  it('closes when its probe gets 404', async () => {
    const { http, state } = await halfOpen(reply(404));
    expect(await failure(http.get('/'))).toBeInstanceOf(HttpNotFoundError);
    expect(state()).toBe('closed');
  });

  it('does not close when its probe fails', async () => {
    const { http, state } = await halfOpen(down);
    expect(await failure(http.get('/'))).toBeInstanceOf(HttpServerError);
    expect(state()).not.toBe('closed');
  });

  it('lets one probe through, and another when that is cancelled', async () => {
    const { http, state, requests } = await halfOpen(hang, ok);
    const abort = new AbortController();
    const probe = failure(http.get('/', { signal: abort.signal }));
    await eventually(() => expect(requests).toHaveLength(2));
    expect(await failure(http.get('/'))).toBeInstanceOf(HttpCircuitOpenError);
    abort.abort();
    await probe;
    expect(state()).toBe('half-open');
    expect(await http.get('/')).toBe('ok');
    expect(state()).toBe('closed');
  });
});

describe('limits', () => {
  it('queues calls over the concurrency limit, refuses more, and frees the place of one that gives up', async () => {
    let held: ServerResponse | undefined;
    const { http, requests } = await pair(
      { resilience: { concurrency: { max: 1, queue: 2 } } },
      (out) => (held = out),
      ok,
    );
    const first = http.get('/1');
    const impatient = failure(
      http.get('/2', { resilience: { deadlineMs: 20 } }),
    );
    const third = http.get('/3');
    expect(await failure(http.get('/4'))).toBeInstanceOf(HttpRateLimitedError);
    expect(await impatient).toMatchObject({
      name: 'HttpTimeoutError',
      attempts: 0,
    });
    const fifth = http.get('/5');
    await eventually(() => held!.end());
    await Promise.all([first, third, fifth]);
    expect(requests.map(({ url }) => url)).toEqual(['/1', '/3', '/5']);
  });

  it('spaces attempts by the rate limit', async () => {
    const { http, requests } = await pair(
      { resilience: { rateLimit: { max: 2, perMs: 50 } } },
      ok,
    );
    const start = Date.now();
    await times(6, () => http.get('/'));
    expect(requests[4].at - start).toBeGreaterThanOrEqual(95);
  });

  it('refuses a call whose turn under the rate limit is past its deadline', async () => {
    const { http } = await pair(
      { resilience: { rateLimit: { max: 1, perMs: 600_000 } } },
      ok,
    );
    await http.get('/');
    const error = await failure(http.get('/'));
    expect(error).toBeInstanceOf(HttpRateLimitedError);
    expect(error.retryAfterMs).toBeGreaterThan(500_000);
  });
});

describe('a fallback', () => {
  const resilience = { fallback: () => ({ id: 0, text: 'none' }) };

  it('stands in after a passing failure, and is checked like a reply', async () => {
    const { http } = await pair({ resilience }, down);
    expect(await http.get('/', { response: Note })).toBeInstanceOf(Note);
    const wrong = http.get('/', {
      response: Note,
      resilience: { fallback: () => ({}) },
    });
    expect(await failure(wrong)).toBeInstanceOf(HttpInvalidReplyError);
  });

  it('hides neither a permanent error nor a cancellation', async () => {
    const { http } = await pair({ resilience }, reply(404));
    expect(await failure(http.get('/'))).toBeInstanceOf(HttpNotFoundError);
    expect(
      await failure(http.get('/', { signal: AbortSignal.abort() })),
    ).toBeInstanceOf(HttpCancelledError);
  });
});

describe('credentials', () => {
  function counting(expiresInMs?: number) {
    const provider = {
      issued: 0,
      getToken: async () => ({ token: `t${++provider.issued}`, expiresInMs }),
    };
    return provider;
  }
  const accepting =
    (token: string): Answer =>
    (out, { headers }) =>
      reply(headers.authorization === `Bearer ${token}` ? 200 : 401)(out);

  it.each([
    [{ apiKey: 'k' }, { 'x-api-key': 'k' }],
    [{ apiKey: 'k', header: 'Api-Token' }, { 'api-token': 'k' }],
    [{ bearer: 't' }, { authorization: 'Bearer t' }],
  ])('sends %j', async (auth, headers) => {
    const { http, requests } = await pair({ auth }, ok);
    await http.get('/');
    expect(requests[0].headers).toMatchObject(headers);
  });

  it('refreshes the token once when 50 calls get 401 together', async () => {
    const bearer = counting();
    const { http, requests } = await pair(
      { auth: { bearer } },
      accepting('t2'),
    );
    await times(50, () => http.post('/'));
    expect(bearer.issued).toBe(2);
    expect(requests).toHaveLength(100);
  });

  it('replays each call at most once, and a stream body never', async () => {
    const { http, requests } = await pair(
      { auth: { bearer: counting() } },
      reply(401),
    );
    for (const error of await times(50, () => failure(http.get('/'))))
      expect(error).toBeInstanceOf(HttpUnauthorizedError);
    await failure(http.put('/', { body: new Blob(['a']) }));
    expect(requests).toHaveLength(101);
  });

  it('replaces a token before it expires', async () => {
    const { http, requests } = await pair(
      { auth: { bearer: counting(0) } },
      ok,
    );
    await http.get('/');
    await http.get('/');
    expect(requests[1].headers.authorization).toBe('Bearer t2');
  });

  it('shares a refresh that outlives the call that began it, and forgets one that failed', async () => {
    const pending: ((token: Promise<{ token: string }>) => void)[] = [];
    const bearer: TokenProvider = {
      getToken: () => new Promise((resolve) => pending.push(resolve)),
    };
    const { http } = await pair({ auth: { bearer } }, accepting('t'));
    const failing = http.get('/');
    pending[0](Promise.reject(new Error('The vault is sealed')));
    await expect(failing).rejects.toThrow('The vault is sealed');

    const abort = new AbortController();
    const [first, second] = [
      failure(http.get('/', { signal: abort.signal })),
      http.get('/', { full: true }),
    ];
    abort.abort();
    await first;
    pending[1](Promise.resolve({ token: 't' }));
    expect(await second).toMatchObject({ status: 200 });
  });

  it("gets an OAuth 2 token once, without showing the token server the client's headers", async () => {
    const issuer = await serve(
      down,
      reply(200, { access_token: 'abc', expires_in: '3600' }),
    );
    const oauth2 = {
      tokenUrl: `${issuer.url}/token`,
      clientId: 'me',
      clientSecret: 's:1',
      scope: 'a b',
      params: { audience: 'notes' },
    };
    const { http } = await pair(
      { auth: { oauth2 }, headers: { 'x-tenant': 'one' } },
      accepting('abc'),
    );
    await times(10, () => http.get('/'));
    expect(issuer.requests).toHaveLength(2);
    const { url, headers, body } = issuer.requests[1];
    expect([url, String(body)]).toEqual([
      '/token',
      'grant_type=client_credentials&scope=a+b&audience=notes',
    ]);
    expect(headers.authorization).toBe(`Basic ${btoa('me:s%3A1')}`);
    expect(headers).not.toHaveProperty('x-tenant');
  });

  it("keeps secrets out of a token server's errors, and its 404 from passing for the call's", async () => {
    const issuer = await serve(
      reply(404, 'no client has top-secret'),
      reply(200, { accessToken: 'top-token' }),
    );
    const oauth2 = {
      tokenUrl: issuer.url,
      clientId: 'me',
      clientSecret: 'top-secret',
    };
    const { http } = await pair({ auth: { oauth2 } }, ok);
    expect(await failure(http.get('/', { optional: true }))).toMatchObject({
      client: 'Api (token)',
      body: 'no client has [redacted]',
    });
    expect(await failure(http.get('/'))).toMatchObject({
      name: 'HttpInvalidReplyError',
      body: undefined,
    });
  });
});
