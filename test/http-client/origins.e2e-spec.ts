import { jest } from '@jest/globals';
import dns from 'node:dns';
import { createServer } from 'node:https';
import { text } from 'node:stream/consumers';
import type { TLSSocket } from 'node:tls';
import { inspect } from 'node:util';
import {
  HttpClientModule,
  type ManyHostsOptions,
} from '../../src/http-client/index.js';
import { eventually } from '../../src/testing/eventually.js';
import { failure, hang, ok, reply, selfSigned, useHttp } from './support.js';

const { listen, serve, boot, connect, pair, startProxy } = useHttp();
const to = (location: string, status = 302) => reply(status, '', { location });

async function many(options: ManyHostsOptions) {
  const booted = await boot({
    imports: [HttpClientModule.register('Hooks', options)],
  });
  return { ...booted, http: booted.factory.get('Hooks') };
}

describe("a call's own baseUrl", () => {
  it('keeps its path and query, which no error shows', async () => {
    const { url, requests } = await serve((out, seen) =>
      reply(400, seen.url)(out),
    );
    const { http, logs } = await many({ origins: [url] });
    const error = await failure(
      http.post('', { baseUrl: `${url}/in/secret1?k=secret2` }),
    );
    expect(requests[0].url).toBe('/in/secret1?k=secret2');
    expect(inspect([error, logs])).not.toMatch(/secret\d/);
  });

  it('is refused unless origins allows it', async () => {
    const [listed, other] = [await serve(ok), await serve(ok)];
    const { http } = await many({ origins: [listed.url] });
    const plain = await connect(other.url);
    const refusals = [
      [plain.http.get('', { baseUrl: other.url }), 'has the option origins'],
      [http.get('', { baseUrl: other.url }), "not among the client's origins"],
      [http.get(''), 'must be an http'],
      [http.get('', { baseUrl: 'file:///a' }), 'must be an http'],
      [
        http.get('', { baseUrl: listed.url.replace('//', '//a:b@') }),
        'no credentials',
      ],
    ] as const;
    expect(
      await Promise.all(refusals.map(([call]) => failure(call))),
    ).toMatchObject(
      refusals.map(([, cause]) => ({
        name: 'HttpInvalidRequestError',
        message: expect.stringContaining(cause),
      })),
    );
    expect(listed.sockets.total + other.sockets.total).toBe(0);
  });
});

describe('each origin', () => {
  it('has its own pool, breaker and limits', async () => {
    const [stuck, down, well] = [
      await serve(hang),
      await serve(reply(503)),
      await serve(ok),
    ];
    const { http, logs, factory } = await many({
      origins: 'any',
      connection: { max: 1 },
      resilience: {
        retry: false,
        concurrency: { max: 1, queue: 0 },
        breaker: { failures: 1, openMs: 60_000 },
        rateLimit: { max: 2, perMs: 600_000 },
      },
    });
    const ask = ({ url }: { url: string }) =>
      http.get('', { baseUrl: url }).catch(({ name }) => name);
    void ask(stuck);
    expect([
      await ask(stuck),
      await ask(down),
      await ask(down),
      await ask(well),
      await ask(well),
    ]).toEqual([
      'HttpRateLimitedError',
      'HttpServerError',
      'HttpCircuitOpenError',
      'ok',
      'ok',
    ]);
    expect(logs.join()).toContain(
      `breaker of Hooks for ${down.url} has opened`,
    );
    expect(factory.breakerStates()).toEqual({ Hooks: 'open' });
  });

  it('makes room when it has been idle longest, and never while it is in use', async () => {
    const streaming = await serve((out) => out.write('a'));
    const [first, second] = [await serve(ok), await serve(ok, hang)];
    const { http } = await many({
      origins: 'any',
      maxOrigins: 2,
      connection: { idleTimeoutMs: 60_000 },
    });
    const { body } = await http.stream('', { baseUrl: streaming.url });
    await http.get('', { baseUrl: first.url });
    await http.get('', { baseUrl: second.url });
    await eventually(() => expect(first.sockets.open.size).toBe(0));
    expect(body.destroyed).toBe(false);

    void failure(http.get('', { baseUrl: second.url }));
    expect(await failure(http.get('', { baseUrl: first.url }))).toMatchObject({
      message: expect.stringContaining('(maxOrigins)'),
      unsent: true,
    });
    body.destroy();
    await eventually(() => http.get('', { baseUrl: first.url }));
  });
});

describe("origins: 'public'", () => {
  afterEach(() => jest.restoreAllMocks());

  it.each([false, true])(
    'refuses loopback however it is written, and asks no proxy (http2: %s)',
    async (http2) => {
      const [{ port, sockets }, proxy] = [await serve(ok), await startProxy()];
      process.env.HTTP_PROXY = proxy.url;
      const { http } = await many({ origins: 'public', connection: { http2 } });
      for (const host of [
        '127.0.0.1',
        'localhost',
        '2130706433',
        '0x7f.1',
        '[::ffff:127.0.0.1]',
        '[::1]',
      ]) {
        const baseUrl = `${http2 ? 'https' : 'http'}://${host}:${port}`;
        expect(await failure(http.post('', { baseUrl }))).toMatchObject({
          message: expect.stringContaining('address is not public'),
          retryable: false,
        });
      }
      expect(sockets.total + proxy.sockets.total).toBe(0);
    },
  );

  it('judges a name by the address that it would connect to', async () => {
    const { port, sockets } = await serve(ok);
    const found = [{ address: '127.0.0.1', family: 4 }];
    const lookup = jest
      .spyOn(dns, 'lookup')
      .mockImplementation(((
        _host: string,
        _options: object,
        done: () => void,
      ) => setImmediate<unknown[]>(done, null, found)) as never);
    const { http } = await many({ origins: 'public' });
    await expect(
      http.post('', { baseUrl: `http://hooks.test:${port}` }),
    ).rejects.toThrow('not public');
    expect([lookup.mock.calls.length, sockets.total]).toEqual([1, 0]);
  });

  it('holds for where a redirect leads', async () => {
    const inner = await serve(ok);
    const { http } = await pair({ redirectOrigins: 'public' }, to(inner.url));
    await expect(http.get('/')).rejects.toThrow('not public');
    expect(inner.sockets.total).toBe(0);
  });
});

describe('a redirect to another origin', () => {
  it('takes no credential there, nor along any later one', async () => {
    const home = await serve((out, { url }) =>
      to(`${files.url}${url}?signature=secret1`)(out),
    );
    const files = await serve(to('/\xc3\xa9'), ok, (out, { url }) =>
      reply(403, url)(out),
    );
    const { http } = await connect(home.url, {
      redirectOrigins: [files.url],
      auth: { apiKey: 'key' },
      headers: { cookie: 'a=1' },
    });
    const { body } = await http.stream('/a', {
      headers: { authorization: 'own', range: 'bytes=0-1' },
    });
    expect(await text(body)).toBe('ok');
    expect(files.requests.map(({ url }) => url)).toEqual([
      '/a?signature=secret1',
      '/%C3%A9',
    ]);
    for (const { headers } of files.requests)
      expect(Object.keys(headers).sort()).toEqual([
        'accept',
        'accept-encoding',
        'connection',
        'host',
        'range',
        'user-agent',
      ]);
    expect(inspect(await failure(http.get('/b')))).not.toContain('secret1');
  });

  it('is refused for a body, and for an origin that is not listed', async () => {
    const [listed, other] = [await serve(ok), await serve(ok)];
    const { http } = await pair(
      { redirectOrigins: [listed.url] },
      to(listed.url, 307),
      to(`${other.url}/secret1`),
    );
    await expect(http.put('/', { body: 'a' })).rejects.toThrow(
      'only a GET or HEAD',
    );
    const error = await failure(http.get('/'));
    expect(error.message).toContain('redirectOrigins does not allow');
    expect(inspect(error)).not.toContain('secret1');
    expect(listed.sockets.total + other.sockets.total).toBe(0);
  });

  it('presents no client certificate there, and does not leave HTTPS', async () => {
    const identity = selfSigned('app');
    const plain = await serve(ok);
    const secure = async (location?: string) => {
      const options = {
        ...identity,
        requestCert: true,
        rejectUnauthorized: false,
      };
      const server = createServer(options, ({ socket, url }, out) =>
        location
          ? to(url === '/plain' ? plain.url : location)(out)
          : out.end(
              (socket as TLSSocket).getPeerCertificate().subject?.CN ??
                'nobody',
            ),
      );
      return `https://127.0.0.1:${(await listen(server)).port}`;
    };
    const { http } = await connect(await secure(await secure()), {
      redirectOrigins: 'any',
      connection: { tls: { ...identity, ca: identity.cert } },
    });
    expect(await http.get('/')).toBe('nobody');
    await expect(http.get('/plain')).rejects.toThrow('from HTTPS to HTTP');
  });
});
