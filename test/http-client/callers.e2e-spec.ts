import { once } from 'node:events';
import { createServer } from 'node:http';
import { createSecureServer } from 'node:http2';
import { Readable } from 'node:stream';
import type { HttpHandler } from '../../src/http-client/index.js';
import { ambient } from '../../src/scope/index.js';
import { asTenant, ok, selfSigned, useHttp } from './support.js';

const { listen, connect, pair, startProxy } = useHttp();
const identity = selfSigned('server');
const TENANTS = ['a', 'b', 'c', 'd'];
/** More than the streams buffer, so that both directions are paused and resumed. */
const CHUNK = Buffer.alloc(100_000);

const tenant = () => ambient().scope?.caller.tenant;
const forEachTenant = <T>(work: () => Promise<T>) =>
  Promise.all(TENANTS.map((name) => asTenant(name, work)));

function echo(request: Readable, out: { end(body: Buffer): unknown }) {
  void request.toArray().then((chunks) => out.end(Buffer.concat(chunks)));
}

describe.each([
  ['HTTP/1.1', false, false, false],
  ['HTTP/1.1 through a proxy', false, false, true],
  ['HTTP/1.1 through a tunnel', true, false, true],
  ['HTTP/2', true, true, false],
  ['HTTP/2 through a tunnel', true, true, true],
])('callers who share one connection of %s', (_name, tls, http2, proxied) => {
  async function start(attemptHandlers: HttpHandler[] = []) {
    const { port, sockets } = await listen(
      tls
        ? createSecureServer({ ...identity, allowHTTP1: true }, echo)
        : createServer(echo),
    );
    const proxy = proxied && (await startProxy()).url;
    const { http } = await connect(
      `${tls ? 'https' : 'http'}://127.0.0.1:${port}`,
      {
        attemptHandlers,
        connection: { max: 1, http2, proxy, tls: { ca: identity.cert } },
      },
    );
    return { http, sockets };
  }

  function* upload(seen: Set<unknown>) {
    for (let part = 0; part < 5; part++) {
      seen.add(tenant());
      yield CHUNK;
    }
  }

  it('each run their own upload and download', async () => {
    const { http, sockets } = await start();
    const seen = await forEachTenant(async () => {
      const own = new Set<unknown>();
      const { body } = await http.stream('/', {
        method: 'PUT',
        body: Readable.from(upload(own)),
      });
      for (const event of ['data', 'end', 'close'])
        body.on(event, () => own.add(tenant()));
      await once(body, 'close');
      return [...own];
    });
    expect(seen).toEqual(TENANTS.map((name) => [name]));
    expect(sockets.total).toBe(1);
  });

  it("never run the stream of another caller's handler", async () => {
    const seen = new Map(TENANTS.map((name) => [name, new Set<unknown>()]));
    const { http } = await start([
      {
        handle: (request, next) =>
          next({
            ...request,
            body: Readable.from(upload(seen.get(tenant()!)!), {
              objectMode: false,
            }),
          }),
      },
    ]);
    await forEachTenant(async () =>
      (await http.stream('/', { method: 'PUT' })).body.toArray(),
    );
    for (const [name, own] of seen)
      expect([...own].filter((one) => one && one !== name)).toEqual([]);
  });
});

it('a stream that another caller aborts fails as its own caller', async () => {
  const { http } = await pair({}, (out) => out.write('start'));
  const abort = new AbortController();
  const { body } = await asTenant('a', () =>
    http.stream('/', { signal: abort.signal }),
  );
  const failedAs = new Promise((resolve) =>
    body.on('error', () => resolve(tenant())),
  );
  asTenant('b', () => abort.abort());
  expect(await failedAs).toBe('a');
});

it('a token is fetched as nobody, and a call that waited for its turn goes on as its caller', async () => {
  const fetchedAs: unknown[] = [];
  const getToken = async () => ({ token: `t${fetchedAs.push(tenant())}` });
  const { http, requests } = await pair(
    {
      auth: { bearer: { getToken } },
      resilience: { concurrency: { max: 2 }, rateLimit: { max: 1, perMs: 5 } },
      attemptHandlers: [
        {
          handle: (request, next) =>
            next({
              ...request,
              headers: { ...request.headers, 'x-tenant': String(tenant()) },
            }),
        },
      ],
    },
    ok,
  );
  await forEachTenant(() => http.get('/'));
  expect(fetchedAs).toEqual([undefined]);
  for (const { headers } of requests)
    expect(headers['x-tenant']).toBe(headers['x-request-id']);
});
