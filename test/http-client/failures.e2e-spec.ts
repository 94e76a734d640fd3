import { Readable } from 'node:stream';
import { inspect } from 'node:util';
import {
  HttpRateLimitedError,
  HttpServerError,
} from '../../src/http-client/index.js';
import { eventually } from '../../src/testing/eventually.js';
import { failure, hang, ok, reply, times, useHttp } from './support.js';

const { serve, pair } = useHttp();
const token = reply(200, { access_token: 'abc' });
const oauth2 = (tokenUrl: string) => ({
  tokenUrl,
  clientId: 'me',
  clientSecret: 'top-secret',
});

describe('a 403 that is a rate limit', () => {
  it('is retried, or tells when its quota returns', async () => {
    const spent = {
      'x-ratelimit-remaining': 0,
      'x-ratelimit-reset': Math.round(Date.now() / 1000) + 3600,
    };
    const { http } = await pair(
      {},
      reply(403, '', { 'retry-after': 0 }),
      ok,
      reply(403, '', spent),
    );
    expect(await http.get('/')).toBe('ok');
    const error = await failure(http.get('/'));
    expect(error).toBeInstanceOf(HttpRateLimitedError);
    expect(error).toMatchObject({ status: 403, attempts: 1 });
    expect(error.retryAfterMs).toBeGreaterThan(3_500_000);
    expect(error.retryAfterMs).toBeLessThan(3_602_000);
  });
});

describe('a token server', () => {
  it.each([503, 429])(
    'that answers %i once fails no call, even a POST of a stream',
    async (status) => {
      const issuer = await serve(reply(status), token);
      const { http, requests } = await pair(
        { auth: { oauth2: oauth2(issuer.url) } },
        ok,
      );
      await http.post('/', { body: Readable.from(['once']) });
      expect(requests.map(({ body }) => String(body))).toEqual(['once']);
    },
  );

  it('can be given the secret in the form, which its errors do not show', async () => {
    const issuer = await serve(
      (out, { body }) => reply(400, { got: String(body) })(out),
      token,
    );
    const { http } = await pair(
      {
        auth: {
          oauth2: { ...oauth2(issuer.url), authMethod: 'client_secret_post' },
        },
      },
      ok,
    );
    expect(inspect(await failure(http.get('/')))).not.toContain('top-secret');
    await http.get('/');
    const { headers, body } = issuer.requests[1];
    expect([headers.authorization, String(body)]).toEqual([
      undefined,
      'grant_type=client_credentials&client_id=me&client_secret=top-secret',
    ]);
  });
});

describe('an error', () => {
  it("has the reply's headers, without secrets", async () => {
    const { http } = await pair(
      { auth: { bearer: 'secret1' } },
      reply(409, '', {
        'x-request-id': 'theirs',
        'x-ratelimit-remaining-tokens': 5,
        'www-authenticate': 'Token error="secret1 has expired"',
        location: 'https://me:secret2@files.invalid/a?signature=secret3',
        'set-cookie': 'session=secret4',
        'x-auth-token': 'secret5',
      }),
    );
    const error = await failure(http.get('/'));
    expect(error.headers).toMatchObject({
      'x-request-id': 'theirs',
      'x-ratelimit-remaining-tokens': '5',
      'www-authenticate': 'Token error="[redacted] has expired"',
      location: 'https://files.invalid/a',
    });
    expect(inspect(error)).not.toMatch(/secret\d/);
  });

  it("keeps a problem's structure and names, and strikes secrets from within it", async () => {
    const problem = {
      type: 'urn:account-inactive',
      status: 409,
      errors: { created_at: ['late'] },
    };
    const echoes = {
      detail: 'No "secret1"',
      pin: 1234567,
      keys: { secret1: true },
    };
    const { http } = await pair(
      { auth: { apiKey: 'secret1' } },
      reply(
        409,
        { ...problem, ...echoes },
        { 'content-type': 'application/problem+json' },
      ),
    );
    const query = {
      sort: ['status', 'created_at'],
      state: 'active',
      pin: 1234567,
    };
    const error = await failure(http.get('/', { query }));
    expect(error.problem).toEqual({
      ...problem,
      detail: 'No "[redacted]"',
      pin: '[redacted]',
      keys: { '[redacted]': true },
    });
    expect(error.json).toEqual(error.problem);
  });
});

describe('an outage', () => {
  it("keeps its cause in the breaker's errors, and is logged once at each end", async () => {
    let isDown = true;
    const { http, logs, requests } = await pair(
      {
        auth: { apiKey: 'secret1' },
        resilience: { retry: false, breaker: { failures: 2, openMs: 30 } },
      },
      (out) => (isDown ? reply(503, 'Down for\nrepairs, secret1') : ok)(out),
    );
    await times(10, () => failure(http.get('/a')));
    const refused = await eventually(async () => {
      // The first of the two may be a probe.
      const [, error] = await times(2, () => failure(http.get('/a')));
      expect([error.name, requests.length > 11]).toEqual([
        'HttpCircuitOpenError',
        true,
      ]);
      return error;
    });
    isDown = false;
    await eventually(() => http.get('/a'));

    const cause = 'Api: GET /a answered 503: Down for repairs, [redacted]';
    expect(refused.message).toContain(
      `the circuit breaker is open after ${cause}`,
    );
    expect(refused.cause).toBeInstanceOf(HttpServerError);
    expect(logs.join()).toContain(
      'HttpCircuitOpenError, after Api: GET /a answered 503',
    );
    expect(logs.filter((line) => line.includes('The circuit breaker'))).toEqual(
      [
        expect.stringContaining(`has opened after ${cause}`),
        expect.stringContaining('has closed'),
      ],
    );
  });
});

describe('a call counts as unsent', () => {
  const unsent = { unsent: true, retryable: true };

  it('when the breaker let no attempt leave, and not when it stopped a later one', async () => {
    const { http } = await pair(
      { resilience: { breaker: { failures: 1, openMs: 60_000 } } },
      reply(503),
    );
    const name = 'HttpCircuitOpenError';
    expect(await failure(http.get('/'))).toMatchObject({ name, unsent: false });
    expect(await failure(http.get('/'))).toMatchObject({ name, ...unsent });
  });

  it('when the queue is full, or its deadline passes there', async () => {
    const { http } = await pair(
      { resilience: { concurrency: { max: 1, queue: 1 } } },
      hang,
    );
    const within = (deadlineMs: number) =>
      failure(http.get('/', { resilience: { deadlineMs } }));
    const [running, ...held] = await Promise.all([
      within(100),
      within(10),
      within(10),
    ]);
    expect(running.unsent).toBeUndefined();
    expect(held).toMatchObject(
      Array(2).fill({ ...unsent, retryAfterMs: 1000 }),
    );
  });

  it("under the client's rate limit, and not under the server's", async () => {
    const { http } = await pair(
      { resilience: { rateLimit: { max: 1, perMs: 600_000 } } },
      reply(429),
    );
    expect((await failure(http.post('/'))).unsent).toBeUndefined();
    expect(await failure(http.post('/'))).toMatchObject(unsent);
  });

  it('when the call for its token was, unless it had left before', async () => {
    const vault = await pair(
      { resilience: { rateLimit: { max: 1, perMs: 600_000 } } },
      ok,
    );
    const getToken = async () => ({
      token: await vault.http.get('/', { response: 'text' }),
    });
    const { http } = await pair(
      { name: 'Shop', auth: { bearer: { getToken } } },
      reply(401),
    );
    expect((await failure(http.get('/'))).unsent).toBeUndefined();
    expect(await failure(http.get('/'))).toMatchObject(unsent);
  });
});
