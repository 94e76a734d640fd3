import { jest } from '@jest/globals';
import dns from 'node:dns';
import { createServer } from 'node:http';
import { createSecureServer } from 'node:http2';
import { createServer as createTlsServer } from 'node:https';
import { createServer as createTcpServer } from 'node:net';
import { text } from 'node:stream/consumers';
import type { TLSSocket } from 'node:tls';
import {
  HttpCancelledError,
  HttpInvalidReplyError,
  HttpNetworkError,
  HttpTimeoutError,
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

const { listen, serve, connect, pair, startProxy } = useHttp();
const once = { retry: false } as const;

const identity = selfSigned('server');
const trusting = { tls: { ca: identity.cert } };

async function serveTls(options = {}) {
  const server = createTlsServer(
    { ...identity, ...options },
    ({ socket }, out) =>
      out.end(
        (socket as TLSSocket).getPeerCertificate().subject?.CN ?? 'secure',
      ),
  );
  return `https://127.0.0.1:${(await listen(server)).port}`;
}

describe('the pool', () => {
  afterEach(() => jest.restoreAllMocks());

  /** One host name, and two servers on the same port that answer "old" and "new". */
  async function movingHost() {
    const other = process.platform === 'darwin' ? '::1' : '127.0.0.2';
    const saying = (word: string) =>
      createServer((_request, out) => out.end(word));
    const old = await listen(saying('old'));
    await listen(saying('new'), other, old.port);
    let address = '127.0.0.1';
    const lookup = (
      _host: string,
      _options: object,
      done: (...result: unknown[]) => void,
    ) =>
      setImmediate(done, null, [
        { address, family: address === '::1' ? 6 : 4 },
      ]);
    jest.spyOn(dns, 'lookup').mockImplementation(lookup as never);
    return {
      old,
      url: `http://moving.test:${old.port}`,
      move: () => (address = other),
    };
  }

  it('makes 5,000 calls on a few connections', async () => {
    const { http, sockets, requests } = await pair(
      { connection: { max: 4 } },
      ok,
    );
    await times(50, async () => {
      for (let call = 0; call < 100; call++) await http.get('/');
    });
    expect(requests).toHaveLength(5000);
    expect(sockets.total).toBeLessThanOrEqual(4);
  });

  it('keeps to its limit when the server closes every connection', async () => {
    let [running, most] = [0, 0];
    const { http } = await pair({ connection: { max: 1 } }, (out) => {
      most = Math.max(most, ++running);
      out.setHeader('connection', 'close');
      setTimeout(() => out.end(String(running--)), 2);
    });
    await times(10, async () => [await http.get('/'), await http.get('/')]);
    expect(most).toBe(1);
  });

  it('fails a whole backlog as network errors when the server has gone', async () => {
    const upstream = await serve(ok);
    const { http } = await connect(upstream.url, {
      connection: { max: 2 },
      resilience: once,
    });
    await http.get('/');
    upstream.close();
    for (const error of await times(30, () => failure(http.get('/'))))
      expect(error).toBeInstanceOf(HttpNetworkError);
  });

  it('uses the new address of a host once the lifetime is over', async () => {
    const { old, url, move } = await movingHost();
    const { http } = await connect(url, {
      connection: { lifetimeMs: 60_000, idleTimeoutMs: 60_000, max: 1 },
    });
    expect(await http.get('/')).toBe('old');
    move();
    expect(await http.get('/')).toBe('old');

    const now = performance.now.bind(performance);
    jest.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
    expect(await http.get('/')).toBe('new');
    await eventually(() => expect(old.sockets.open.size).toBe(0));
  });

  it('follows a host under constant load with a backlog, and breaks no call', async () => {
    const { old, url, move } = await movingHost();
    const { http } = await connect(url, {
      connection: { max: 2, lifetimeMs: 100 },
      resilience: once,
    });
    let calls = 0;
    await times(30, async () => {
      while ((await http.get('/')) === 'old') {
        if (++calls === 100) move();
        if (calls > 50_000) throw new Error('The move was not seen');
      }
    });
    expect(calls).toBeGreaterThanOrEqual(100);
    await eventually(() => expect(old.sockets.open.size).toBe(0));
  });

  it('closes a connection that stays idle', async () => {
    const { http, sockets } = await pair(
      { connection: { idleTimeoutMs: 20 } },
      ok,
    );
    await http.get('/');
    await eventually(() => expect(sockets.open.size).toBe(0), 3000);
  });

  it('succeeds when the server closes an idle connection just as it is reused', async () => {
    const { http, sockets } = await pair(
      { connection: { max: 1 } },
      ok,
      (out) => out.socket?.end(),
      ok,
    );
    await http.get('/');
    expect(await http.get('/')).toBe('ok');
    expect(sockets.total).toBe(2);
  });

  it('gives up on a connection that is not made in time', async () => {
    const { port } = await listen(createTcpServer());
    const { http } = await connect(`https://127.0.0.1:${port}`, {
      connection: { connectTimeoutMs: 20 },
      resilience: once,
    });
    const error = await failure(http.get('/'));
    expect(error).toBeInstanceOf(HttpTimeoutError);
    expect(error.message).toMatch(/Connect Timeout.*20ms/);
  });

  it('names a broken connection as a network error', async () => {
    const { http } = await pair({}, reset);
    const error = await failure(http.get('/'));
    expect(error).toBeInstanceOf(HttpNetworkError);
    expect(error).toMatchObject({
      attempts: 4,
      message: expect.stringContaining('ECONNRESET'),
    });
  });
});

describe('shutdown', () => {
  it('closes the connections and refuses further calls', async () => {
    const { app, http, sockets } = await pair(
      { connection: { idleTimeoutMs: 60_000 } },
      ok,
    );
    await http.get('/');
    await app.close();
    await eventually(() => expect(sockets.open.size).toBe(0));
    expect(await failure(http.get('/'))).toBeInstanceOf(HttpCancelledError);
    expect(sockets.total).toBe(1);
  });

  it('ends calls that wait, and streams on connections that are retired', async () => {
    const { app, http, sockets, requests } = await pair(
      { connection: { lifetimeMs: 1 } },
      (out) => out.write('start'),
      reply(503, '', { 'retry-after': '25' }),
      hang,
    );
    const streaming = failure(text((await http.stream('/')).body));
    const calls = times(2, () => failure(http.get('/')));
    await eventually(() => expect(requests).toHaveLength(3));
    await app.close();
    await eventually(() => expect(sockets.open.size).toBe(0));
    for (const error of [await streaming, ...(await calls)])
      expect(error).toBeInstanceOf(HttpCancelledError);
  });
});

describe('TLS', () => {
  it('trusts a custom CA, and only in the client that was given it', async () => {
    const url = await serveTls();
    expect(
      await (await connect(url, { connection: trusting })).http.get('/'),
    ).toBe('secure');
    await expect((await connect(url)).http.get('/')).rejects.toThrow(
      /self.signed certificate/,
    );
  });

  it('presents a client certificate', async () => {
    const mine = selfSigned('notes-app');
    const url = await serveTls({ requestCert: true, ca: mine.cert });
    const known = await connect(url, {
      connection: { tls: { ...trusting.tls, ...mine } },
    });
    expect(await known.http.get('/')).toBe('notes-app');
    const unknown = await connect(url, { connection: trusting });
    expect(await failure(unknown.http.get('/'))).toBeInstanceOf(
      HttpNetworkError,
    );
  });

  it.each([
    [undefined, '1.1'],
    [true, '2.0'],
  ])('with http2: %s speaks HTTP %s', async (http2, version) => {
    const server = createSecureServer(
      { ...identity, allowHTTP1: true },
      (request, out) => {
        if (request.url === '/hang') return;
        out.setHeader('x-version', request.httpVersion);
        request.pipe(out);
      },
    );
    const { port } = await listen(server);
    const { http } = await connect(`https://127.0.0.1:${port}`, {
      connection: { ...trusting, http2, max: 2 },
    });
    const replies = await times(10, (index) =>
      http.post('/', { body: `n${index}`, full: true }),
    );
    expect(replies[9]).toMatchObject({
      body: 'n9',
      headers: { 'x-version': version },
    });

    const late = http.get('/hang', { resilience: { deadlineMs: 30 } });
    expect(await failure(late)).toBeInstanceOf(HttpTimeoutError);
    const large = 'x'.repeat(500_000);
    const { body } = await http.stream('/', {
      method: 'PUT',
      body: new Blob([large]),
    });
    expect(await text(body)).toHaveLength(large.length);
  });
});

describe('proxies', () => {
  it('sends HTTP to HTTP_PROXY, and HTTPS through a tunnel of HTTPS_PROXY', async () => {
    const [forHttp, forHttps] = [await startProxy(), await startProxy()];
    process.env.HTTP_PROXY = forHttp.url;
    process.env.HTTPS_PROXY = forHttps.url;
    const plain = await pair({}, ok);
    const url = await serveTls();
    expect(await plain.http.get('/a?b=1')).toBe('ok');
    expect(
      await (await connect(url, { connection: trusting })).http.get('/'),
    ).toBe('secure');
    expect(forHttp.seen).toEqual([`GET ${plain.url}/a?b=1`]);
    expect(forHttps.seen).toEqual([`CONNECT ${new URL(url).host}`]);
  });

  it('uses HTTP_PROXY for HTTPS too when it is the only one', async () => {
    const proxy = await startProxy();
    process.env.HTTP_PROXY = proxy.url;
    await (
      await connect(await serveTls(), { connection: trusting })
    ).http.get('/');
    expect(proxy.seen).toEqual([expect.stringMatching(/^CONNECT/)]);
  });

  it('goes direct for a host in NO_PROXY, or with proxy: false', async () => {
    const proxy = await startProxy();
    process.env.HTTP_PROXY = proxy.url;
    expect(
      await (await pair({ connection: { proxy: false } }, ok)).http.get('/'),
    ).toBe('ok');
    process.env.NO_PROXY = 'other.test,127.0.0.1';
    expect(await (await pair({}, ok)).http.get('/')).toBe('ok');
    expect(proxy.seen).toEqual([]);
  });

  it("prefers the client's own proxy, and gives it its credentials", async () => {
    const proxy = await startProxy();
    process.env.NO_PROXY = '*';
    const { http } = await pair(
      { connection: { proxy: proxy.url.replace('//', '//me:p%40ss@') } },
      ok,
    );
    await http.get('/');
    expect(proxy.credentials).toEqual([`Basic ${btoa('me:p@ss')}`]);
  });

  it('keeps to the connection limit through a proxy', async () => {
    const proxy = await startProxy();
    const { http } = await pair(
      { connection: { proxy: proxy.url, max: 2 } },
      ok,
    );
    await times(20, () => http.get('/'));
    expect(proxy.sockets.total).toBe(2);
  });

  it('fails start-up on a proxy variable that is no URL, without showing it', async () => {
    process.env.HTTP_PROXY = 'http://me:hunter22@127.0.0.1:port';
    const { message } = await failure(pair({}, ok));
    expect(message).toMatch(/HTTP_PROXY/);
    expect(message).not.toContain('hunter22');
  });
});

describe('redirects', () => {
  const to = (location: string, status = 302) =>
    reply(status, '', { location });

  it('are followed within the origin, with the credentials', async () => {
    const { http, requests } = await pair(
      { auth: { apiKey: 'key' } },
      to('b?x=1'),
      ok,
    );
    expect(await http.get('/dir/a')).toBe('ok');
    expect(requests[1]).toMatchObject({
      url: '/dir/b?x=1',
      headers: { 'x-api-key': 'key' },
    });
  });

  it('take no credential to another origin', async () => {
    const other = await serve(ok);
    for (const location of [other.url, other.url.slice('http:'.length)]) {
      const { http } = await pair({ auth: { apiKey: 'key' } }, to(location));
      await expect(http.get('/')).rejects.toThrow(
        'redirects to another origin',
      );
    }
    expect(other.sockets.total).toBe(0);
  });

  it.each([
    [undefined, 6],
    [0, 1],
  ])(
    'with maxRedirects: %s end after %i requests',
    async (maxRedirects, count) => {
      const { http, requests } = await pair({ maxRedirects }, to('/'));
      expect(await failure(http.get('/'))).toBeInstanceOf(
        HttpInvalidReplyError,
      );
      expect(requests).toHaveLength(count);
    },
  );

  it.each([
    [303, 'GET', ''],
    [307, 'POST', '{"a":1}'],
    [308, 'POST', '{"a":1}'],
  ])('turn a POST that gets %i into a %s', async (status, method, body) => {
    const { http, requests } = await pair({}, to('/next', status), ok);
    await http.post('/', { body: { a: 1 } });
    expect([requests[1].method, String(requests[1].body)]).toEqual([
      method,
      body,
    ]);
  });

  it('are refused for a POST that gets 302, and for a stream body', async () => {
    const { http, requests } = await pair({}, to('/'), to('/', 307));
    await expect(http.post('/')).rejects.toThrow('redirects a POST with 302');
    await expect(http.put('/', { body: new Blob(['a']) })).rejects.toThrow(
      'cannot be sent again',
    );
    expect(requests).toHaveLength(2);
  });
});
