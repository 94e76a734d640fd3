import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { connect as connectTcp, type Socket } from 'node:net';
import { HttpTimeoutError } from '../../src/http-client/index.js';
import { ProxySettings } from '../../src/http-client/transport/proxy-settings.js';
import { eventually } from '../../src/testing/eventually.js';
import { failure, ok, selfSigned, times, useHttp } from './support.js';

const { listen, connect, pair, startProxy } = useHttp();
const identity = selfSigned('server');

describe('a tunnel', () => {
  /** `answer` gives the proxy's status line, or nothing to stay silent. */
  async function start(answer: () => string | undefined, options = {}) {
    const { port } = await listen(
      createTlsServer(identity, (_request, out) => out.end('secure')),
    );
    const proxy = await listen(
      createServer().on('connect', (_request, near: Socket) => {
        const status = answer();
        if (!status) return void near.resume().on('end', () => near.destroy());
        near.write(`HTTP/1.1 ${status}\r\n\r\n`);
        const far = connectTcp(port, '127.0.0.1').on('error', () => {});
        near
          .on('close', () => far.destroy())
          .pipe(far)
          .pipe(near);
      }),
    );
    const { http } = await connect(`https://127.0.0.1:${port}`, {
      connection: { proxy: proxy.url, tls: { ca: identity.cert }, ...options },
    });
    return { http, proxy };
  }

  it.each([false, true])(
    'that is never answered is given up, and frees its place (http2: %s)',
    async (http2) => {
      let status: string | undefined;
      const { http, proxy } = await start(() => status, {
        max: 2,
        connectTimeoutMs: 200,
        http2,
      });
      for (const error of await times(2, () =>
        failure(http.get('/', { resilience: { retry: false } })),
      ))
        expect([error.name, error.message]).toEqual([
          HttpTimeoutError.name,
          expect.stringContaining('200'),
        ]);
      await eventually(() => expect(proxy.sockets.open.size).toBe(0));
      status = '200 OK';
      expect(await eventually(() => http.get('/'))).toBe('secure');
    },
  );

  it('opens with any 2xx, and a POST is retried past a 502 to its CONNECT', async () => {
    const answers = ['502 Bad Gateway', '204 No Content'];
    const { http } = await start(() => answers.shift());
    expect(await http.post('/')).toBe('secure');
  });

  it.each([403, 407])(
    'that is refused with %i is not retryable',
    async (status) => {
      const { http } = await start(() => `${status} No`);
      expect(await failure(http.get('/'))).toMatchObject({
        message: expect.stringContaining(`the proxy answered ${status}`),
        retryable: false,
        attempts: 1,
      });
    },
  );
});

it.each([
  ['apikey:', 'apikey:'],
  ['apikey', 'apikey:'],
  [':key', ':key'],
  ['me:100%', 'me:100%'],
])("sends the proxy URL's credentials %s", async (written, sent) => {
  const proxy = await startProxy();
  const { http } = await pair(
    { connection: { proxy: proxy.url.replace('//', `//${written}@`) } },
    ok,
  );
  await http.get('/');
  expect(proxy.credentials).toEqual([`Basic ${btoa(sent)}`]);
});

describe('the environment', () => {
  const proxyFor = (url: string, env: object) => {
    Object.assign(process.env, env);
    return new ProxySettings({} as never).proxyFor(new URL(url))?.host;
  };
  afterAll(() => {
    for (const name in process.env)
      if (/_proxy$/i.test(name)) delete process.env[name];
  });

  it.each([
    ['localhost,*', 'http://a.test', true],
    [' * ', 'http://a.test', true],
    ['.A.test', 'http://b.a.test', true],
    ['*.a.test', 'http://a.test', true],
    ['a.test', 'http://a.test.', true],
    ['a.test', 'http://ba.test', false],
    ['a.test:443', 'https://a.test', true],
    ['a.test:443', 'http://a.test', false],
    ['::1', 'http://[::1]:8080', true],
    ['[0:0::1]:8080', 'http://[::1]:8080', true],
    ['127.0.0.0/8', 'http://127.1.2.3', true],
    ['127.0.0.0/24', 'http://127.1.2.3', false],
    ['0.1', 'http://127.0.0.1', false],
  ])('with NO_PROXY=%s exempts %s: %s', (NO_PROXY, url, isExempt) => {
    expect(proxyFor(url, { HTTP_PROXY: 'http://proxy.test', NO_PROXY })).toBe(
      isExempt ? undefined : 'proxy.test',
    );
  });

  it('may name a proxy without its scheme, and an empty variable is not set', () => {
    expect(
      proxyFor('https://a.test', {
        https_proxy: '',
        HTTPS_PROXY: 'proxy.test:3128',
      }),
    ).toBe('proxy.test:3128');
    expect(proxyFor('http://a.test', {})).toBeUndefined();
  });
});
