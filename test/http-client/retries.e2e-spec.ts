import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { Readable } from 'node:stream';
import {
  HttpConflictError,
  HttpInProgressError,
  HttpRateLimitedError,
  HttpTimeoutError,
  type HttpHandler,
} from '../../src/http-client/index.js';
import { eventually } from '../../src/testing/eventually.js';
import {
  failure,
  hang,
  ok,
  reply,
  reset,
  selfSigned,
  times,
  useHttp,
} from './support.js';

const { listen, serve, connect, pair } = useHttp();
const keyed = { idempotencyKey: 'order-1' };

describe('a 409 for a request with an idempotency key', () => {
  const taken = reply(409, { error: 'The seat is taken' });

  it.each([
    ['after a lost reply', [reset, reply(409)]],
    ["after a gateway's timeout", [reply(504), reply(409)]],
    ['that says so after a 503', [reply(503), reply(409, 'still in progress')]],
    ['with Retry-After', [reply(409, '', { 'retry-after': 0 })]],
    ['after one that was', [reply(409, '', { 'retry-after': 0 }), reply(409)]],
    [
      "in Stripe's words",
      [reply(409, { error: { code: 'idempotency_key_in_use' } })],
    ],
  ])(
    'is in progress %s, and is retried to its result',
    async (_title, answers) => {
      const { http } = await pair({}, ...answers, ok);
      expect(await http.post('/', keyed)).toBe('ok');
    },
  );

  it('is no conflict when the retries run out, and is no failure for the breaker', async () => {
    const { http, factory } = await pair(
      { resilience: { breaker: { failures: 2 } } },
      reset,
      reply(409),
    );
    const error = await failure(http.post('/', keyed));
    expect(error).toBeInstanceOf(HttpInProgressError);
    expect(error).not.toBeInstanceOf(HttpConflictError);
    expect(error).toMatchObject({ status: 409, retryable: true, attempts: 4 });
    expect(factory.breakerStates()).toEqual({ Api: 'closed' });
  });

  it.each([
    ['at the first attempt', [taken]],
    [
      'about something else that is in progress',
      [reply(409, 'A sale is in progress')],
    ],
    ['after an attempt that was turned away', [reply(429), taken]],
    [
      'that is replayed',
      [reset, reply(409, '', { 'idempotent-replayed': 'true' })],
    ],
  ])('is a conflict %s', async (_title, answers) => {
    const { http, requests } = await pair({}, ...answers);
    expect(await failure(http.post('/', keyed))).toBeInstanceOf(
      HttpConflictError,
    );
    expect(requests).toHaveLength(answers.length);
  });
});

it('does not retry a POST whose idempotency key is empty', async () => {
  const { http, requests } = await pair({}, reset, ok);
  await failure(http.post('/', { headers: { 'idempotency-key': '' } }));
  expect(requests).toHaveLength(1);
});

it('does not let fetch resolve with a reply from before an attempt that got none', async () => {
  const { http, url } = await pair(
    { resilience: { breaker: { failures: 1 } } },
    reply(429),
    reset,
  );
  // The 429 would say that the write was turned away, though its second attempt may have worked.
  await expect(http.fetch(url, { method: 'PUT' })).rejects.toMatchObject({
    cause: { name: 'HttpCircuitOpenError', unsent: false },
  });
});

describe('a 429', () => {
  const wait = (seconds: number) => reply(429, '', { 'retry-after': seconds });

  it('fails none of 30 calls that each meet one, and opens no breaker', async () => {
    const { http, logs } = await pair({}, (out, { number }) =>
      (number <= 30 ? wait(0.1) : ok)(out),
    );
    expect(await times(30, () => http.get('/'))).toEqual(Array(30).fill('ok'));
    expect(logs.join()).not.toContain('circuit breaker');
  });

  it('makes other calls wait as long as it asks', async () => {
    const { http, requests } = await pair({}, wait(0.2), ok);
    await failure(http.post('/'));
    await http.post('/');
    expect(requests[1].at + 5).toBeGreaterThan(requests[0].at + 200);
  });

  it('keeps back the calls that already wait for a connection, as unsent', async () => {
    const { http, requests } = await pair(
      { connection: { max: 1 } },
      wait(600),
    );
    const errors = await times(20, () => failure(http.get('/')));
    // The second may have got the connection before the reply was read.
    expect(requests.length).toBeLessThanOrEqual(2);
    expect(errors[19]).toBeInstanceOf(HttpRateLimitedError);
    expect(errors[19]).toMatchObject({ unsent: true, attempts: 0 });
    expect(errors[19].retryAfterMs).toBeGreaterThan(590_000);
  });
});

describe('a call that never left', () => {
  it.each([
    ['text', () => 'once'],
    ['a stream of bytes', () => new Blob(['on', 'ce'])],
    ['a stream of strings', () => Readable.from(['on', 'ce'])],
  ])(
    'is retried though it is a POST of %s, and arrives once',
    async (_title, body) => {
      const closed = await listen(createServer());
      closed.close();
      const echo = createServer((request, out) => request.pipe(out));
      const restartAtFailure: HttpHandler = {
        handle: (request, next) =>
          next(request).catch(async (error) => {
            await listen(echo, '127.0.0.1', closed.port);
            throw error;
          }),
      };
      const { http } = await connect(closed.url, {
        attemptHandlers: [restartAtFailure],
      });
      expect(await http.post('/', { body: body() })).toBe('once');
    },
  );
});

describe('an error that can never pass', () => {
  const lasting = { retryable: false, attempts: 1 };

  it.each([501, 505])('is not retryable for %i', async (status) => {
    const { http } = await pair({}, reply(status));
    expect(await failure(http.get('/'))).toMatchObject({ status, ...lasting });
  });

  it('is not retryable for an unknown certificate, or a server without TLS', async () => {
    for (const server of [
      createTlsServer(selfSigned('server')),
      createServer(),
    ]) {
      const { http } = await connect(
        `https://127.0.0.1:${(await listen(server)).port}`,
      );
      expect(await failure(http.get('/'))).toMatchObject(lasting);
    }
  });
});

describe('a call that gives up', () => {
  it('hands back its turn under a rate limit, as does one that the breaker stops', async () => {
    const stall: HttpHandler = {
      handle: (request, next) =>
        request.url.pathname === '/stall'
          ? new Promise(() => {})
          : next(request),
    };
    const { http, factory } = await pair(
      {
        attemptHandlers: [stall],
        resilience: {
          retry: false,
          breaker: { failures: 1, openMs: 50 },
          rateLimit: { max: 2, perMs: 600_000 },
        },
      },
      reply(503),
      ok,
    );
    const abort = new AbortController();
    const stalled = times(2, () =>
      failure(http.get('/stall', { signal: abort.signal })),
    );
    await new Promise(setImmediate);
    abort.abort();
    await stalled;
    expect(await failure(http.get('/'))).toMatchObject({ status: 503 });
    // Each try that the open breaker stops takes the last turn for a moment.
    expect(await eventually(() => http.get('/'), 5000)).toBe('ok');
    expect(factory.breakerStates()).toEqual({ Api: 'closed' });
    expect(await failure(http.get('/'))).toBeInstanceOf(HttpRateLimitedError);
  });

  it('leaves the queue of a rate limit to those behind it', async () => {
    const { http } = await pair(
      { resilience: { deadlineMs: 20_000, rateLimit: { max: 1, perMs: 200 } } },
      ok,
    );
    await http.get('/');
    const abort = new AbortController();
    const quitters = times(99, () =>
      failure(http.get('/', { signal: abort.signal })),
    );
    abort.abort();
    await quitters;
    expect(await http.get('/', { resilience: { deadlineMs: 10_000 } })).toBe(
      'ok',
    );
  });

  it('costs the pool no connection', async () => {
    const { http, requests, sockets } = await pair(
      { connection: { max: 1 }, resilience: { retry: false, breaker: false } },
      hang,
      ok,
    );
    const abort = new AbortController();
    const blocker = failure(http.get('/', { signal: abort.signal }));
    await eventually(() => expect(requests).toHaveLength(1));
    const impatient = { resilience: { attemptTimeoutMs: 10 } };
    for (const error of await times(20, () =>
      failure(http.get('/', impatient)),
    ))
      expect(error).toBeInstanceOf(HttpTimeoutError);
    abort.abort();
    await blocker;
    expect(await http.get('/')).toBe('ok');
    expect(requests).toHaveLength(2);
    expect(sockets.total).toBeLessThanOrEqual(3);
  });
});

describe('a rate limit', () => {
  it('holds at the upstream even when the first calls waited for a token', async () => {
    const issuer = await serve((out) =>
      setTimeout(() => reply(200, { access_token: 't' })(out), 150),
    );
    const { http, requests } = await pair(
      {
        auth: {
          oauth2: {
            tokenUrl: issuer.url,
            clientId: 'me',
            clientSecret: 'secret',
          },
        },
        resilience: { rateLimit: { max: 2, perMs: 100 } },
      },
      ok,
    );
    await times(4, () => http.get('/'));
    // The server shares this process, so it may note the first arrival late.
    expect(requests[3].at - requests[0].at).toBeGreaterThan(50);
  });
});
