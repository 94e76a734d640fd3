import { jest } from '@jest/globals';
import { inspect } from 'node:util';
import { z } from 'zod';
import { failure, ok, reply, useHttp, type Answer } from './support.js';

const { serve, pair } = useHttp();
const HOUR = 3_600_000;

async function withIssuer(answers: Answer[], params?: Record<string, string>) {
  const issuer = await serve(...answers);
  const oauth2 = {
    tokenUrl: issuer.url,
    clientId: 'me',
    clientSecret: 'top-secret',
    params,
  };
  const client = await pair({ auth: { oauth2 } }, (out, { headers }) =>
    out.end(headers.authorization),
  );
  return { ...client, issuer };
}

function skip(ms: number) {
  const now = Date.now() + ms;
  jest.spyOn(Date, 'now').mockReturnValue(now);
}
afterEach(() => jest.restoreAllMocks());

describe('an early refresh', () => {
  const token = (access_token: string, more = {}) =>
    reply(200, { access_token, expires_in: 3600, ...more });

  it('that fails leaves the valid token in use, and is tried again later', async () => {
    const { http, issuer, logs } = await withIssuer([
      token('old'),
      reply(503),
      token('new'),
    ]);
    await http.get('/');
    skip(0.95 * HOUR);
    expect([await http.get('/'), await http.get('/')]).toEqual([
      'Bearer old',
      'Bearer old',
    ]);
    expect(issuer.requests).toHaveLength(2);
    expect(logs.join()).toContain('could not refresh its token');
    skip(10_000);
    expect(
      await http
        .get('/', { resilience: { retry: false } })
        .then(() => issuer.requests),
    ).toHaveLength(3);
  });

  it('that hangs does not hold up the call', async () => {
    const { http } = await withIssuer([token('old'), () => {}]);
    await http.get('/');
    skip(0.95 * HOUR);
    expect(
      await http.get('/', { resilience: { attemptTimeoutMs: 1000 } }),
    ).toBe('Bearer old');
  });

  it('does not stretch a token past its end', async () => {
    const { http } = await withIssuer([token('old'), reply(400)]);
    await http.get('/');
    skip(HOUR);
    expect(await failure(http.get('/'))).toMatchObject({ status: 400 });
  });

  it('uses the refresh token that the last reply gave', async () => {
    const { http, issuer } = await withIssuer(
      [token('a', { refresh_token: 'second' })],
      {
        grant_type: 'refresh_token',
        refresh_token: 'first',
      },
    );
    await http.get('/');
    skip(HOUR);
    await http.get('/');
    expect(String(issuer.requests[1].body)).toContain('refresh_token=second');
  });
});

it.each([
  { access_token: 'a b', token_type: 'bearer', expires_in: 0 },
  { access_token: 'a b', token_type: 'BEARER', expires_in: '0060', scope: '' },
  {
    access_token: 'a b',
    expires_in: null,
    refresh_token: null,
    constructor: { a: [] },
  },
  '{"access_token":"a b","expires_in":9223372036854775807}',
  'access_token=a+b&token_type=bearer',
])('accepts the token reply %j', async (body) => {
  const { http, issuer } = await withIssuer([reply(200, body)]);
  await http.get('/');
  expect(await http.get('/')).toBe('Bearer a b');
  expect(issuer.requests).toHaveLength(1);
});

it('sends a refresh token once, however many partitions need a token', async () => {
  const { http, issuer } = await withIssuer(
    [reply(200, { access_token: 'a', refresh_token: 'second' })],
    { grant_type: 'refresh_token', refresh_token: 'first' },
  );
  await Promise.all(
    ['a', 'b'].map((partition) => http.get('/', { partition })),
  );
  expect(issuer.requests).toHaveLength(1);
});

it.each([undefined, ''])(
  'sends nothing when a provider gives the token %j',
  async (token) => {
    const getToken = async () => ({ token: token as string });
    const { http, requests } = await pair(
      { auth: { bearer: { getToken } } },
      ok,
    );
    await expect(http.get('/')).rejects.toThrow('getToken gave no token');
    expect(requests).toHaveLength(0);
  },
);

describe('a 401 behind a redirect', () => {
  const auth = { bearer: { getToken: async () => ({ token: 't' }) } };
  const start = (status: number) =>
    pair({ auth }, reply(status, '', { location: '/receipt' }), reply(401), ok);

  it('does not repeat a POST that a 303 has answered', async () => {
    const { http, requests } = await start(303);
    expect(await failure(http.post('/pay'))).toMatchObject({ status: 401 });
    expect(requests.map(({ method }) => method)).toEqual(['POST', 'GET']);
  });

  it.each([
    [307, undefined],
    [303, 'order-1'],
  ])(
    'repeats a POST after a %i with the key %s',
    async (status, idempotencyKey) => {
      const { http } = await start(status);
      expect(await http.post('/pay', { idempotencyKey })).toBe('ok');
    },
  );
});

describe('a refresh token is in no error or log', () => {
  const SECRET = 'rt/very+secret';
  const echoing: Answer = (out, { body }) =>
    reply(400, {
      error: 'invalid_grant',
      error_description: `Unknown: ${SECRET} in ${String(body)}`,
    })(out);
  const expectClean = (error: unknown, logs: string[]) =>
    expect(inspect([error, logs], { depth: 9 })).not.toContain('very');

  it('when it is among the params of oauth2', async () => {
    const { http, logs } = await withIssuer([echoing], {
      refresh_token: SECRET,
    });
    const error = await failure(http.get('/'));
    expect(error.json).toMatchObject({ error: 'invalid_grant' });
    expectClean(error, logs);
  });

  it.each([
    new URLSearchParams({ grant_type: 'refresh_token', refresh_token: SECRET }),
    { refreshToken: SECRET },
  ])('when a call sends it (%#)', async (body) => {
    const { http, logs } = await pair({}, echoing, ok);
    expectClean(await failure(http.post('/token', { body })), logs);
  });

  it('but a complaint about such a field stays readable', async () => {
    const errors = { password: 'too_short', refresh_token: 'is missing' };
    const { http } = await pair({}, reply(422, errors));
    expect((await failure(http.post('/'))).json).toEqual(errors);
  });

  it('when a reply that holds it is refused', async () => {
    const { http, logs } = await pair(
      {},
      reply(200, { refresh_token: SECRET }),
    );
    const error = await failure(
      http.post('/token', { response: z.object({ access_token: z.string() }) }),
    );
    expect(error.body).toBe('{"refresh_token":"[redacted]"}');
    expectClean(error, logs);
  });
});
