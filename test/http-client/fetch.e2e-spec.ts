import type { ServerResponse } from 'node:http';
import { inspect } from 'node:util';
import { gzipSync } from 'node:zlib';
import { hintsOf } from '../../src/common/index.js';
import { MockUpstream } from '../../src/testing/mock-upstream.js';
import { eventually } from '../../src/testing/eventually.js';
import {
  asTenant,
  failure,
  hang,
  ok,
  reply,
  reset,
  useHttp,
  type Answer,
} from './support.js';

const { serve, pair } = useHttp();
const LARGE = 'x'.repeat(300_000);

describe('http.fetch does as the global fetch does', () => {
  const form = new FormData();
  form.append('a', 'b');
  const stream = () => new Blob(['on', 'ce']).stream();

  it.each<[string, (url: string) => Parameters<typeof fetch>]>([
    ['a URL', (url) => [new URL(`${url}/a b?c=é#d`)]],
    [
      'text',
      (url) => [
        url,
        {
          method: 'post',
          body: 'é',
          headers: [
            ['x-a', '1'],
            ['X-A', '2'],
          ],
        },
      ],
    ],
    [
      'bytes',
      (url) => [
        url,
        { method: 'PUT', body: new Uint8Array([1, 2, 3]).subarray(1) },
      ],
    ],
    [
      'a Blob',
      (url) => [url, { method: 'PUT', body: new Blob(['a'], { type: 'a/b' }) }],
    ],
    [
      'a form',
      (url) => [url, { method: 'POST', body: new URLSearchParams('a=b c') }],
    ],
    [
      'a stream',
      (url) => [url, { method: 'POST', body: stream(), duplex: 'half' }],
    ],
    [
      'a Request',
      (url) => [
        new Request(url, {
          method: 'PATCH',
          body: '{}',
          headers: { 'x-a': '1' },
        }),
      ],
    ],
    [
      'a Request with a stream',
      (url) => [
        new Request(url, { method: 'POST', body: stream(), duplex: 'half' }),
      ],
    ],
    [
      'a Request with options',
      (url) => [
        new Request(url, { method: 'PUT', body: 'a' }),
        { method: 'POST', body: 'b', headers: {} },
      ],
    ],
    ['another method', (url) => [url, { method: 'PROPFIND' }]],
  ])('when it sends %s', async (_title, argumentsFor) => {
    const { http, url, requests } = await pair({}, ok);
    for (const send of [fetch, http.fetch])
      await (await send(...argumentsFor(url))).text();
    const [theirs, ours] = requests.map(({ method, url, headers, body }) => [
      method,
      url,
      body.toString('hex'),
      ['content-type', 'accept', 'x-a'].map((name) => headers[name]),
    ]);
    expect(ours).toEqual(theirs);
    const length = requests[0].headers['content-length'];
    if (length) expect(requests[1].headers['content-length']).toBe(length);
  });

  it('when it sends a multipart form', async () => {
    const { http, url, requests } = await pair({}, ok);
    await http.fetch(url, { method: 'POST', body: form });
    const [{ body, headers }] = requests;
    const parsed = await new Response(body, {
      headers: { 'content-type': headers['content-type']! },
    }).formData();
    expect([...parsed]).toEqual([['a', 'b']]);
  });

  const moved =
    (status: number): Answer =>
    (out, { url, method }) =>
      (url === '/'
        ? reply(status, '', { location: '/b' })
        : reply(200, method))(out);

  it.each<[string, Answer, RequestInit?]>([
    ['a large reply', reply(200, LARGE)],
    ['a large error', reply(422, LARGE)],
    ['a status of 999', reply(999, 'no'), { method: 'POST' }],
    ['a 204', reply(204)],
    ['a 304', reply(304)],
    ['a HEAD', ok, { method: 'HEAD' }],
    ['cookies', reply(200, '', { 'set-cookie': ['a=1', 'b=2'] })],
    ['gzip', reply(200, gzipSync(LARGE), { 'content-encoding': 'gzip' })],
    [
      'an unknown coding',
      reply(200, 'raw', { 'content-encoding': 'compress' }),
    ],
    ['a redirect', moved(308)],
    ['a redirected POST', moved(302), { method: 'POST', body: 'a' }],
    ['a redirect that it is not to follow', moved(302), { redirect: 'manual' }],
  ])('when it gets %s', async (...[, answer, init]) => {
    const { http, url } = await pair({}, answer);
    const read = async (send: typeof fetch) => {
      const response = await send(url, init);
      const {
        status,
        ok,
        redirected,
        url: final,
        headers,
        body,
      } = response.clone();
      return [
        status,
        ok,
        redirected,
        final,
        headers.getSetCookie(),
        body === null,
        await response.text(),
      ];
    };
    expect(await read(http.fetch)).toEqual(await read(fetch));
  });

  it.each<[string, Answer, string, RequestInit?]>([
    ['a broken connection', reset, '', { method: 'POST' }],
    ['a redirect that is an error', moved(302), '', { redirect: 'error' }],
    ['a GET with a body', ok, '', { body: 'a' }],
    ['a faulty header', ok, '', { headers: { a: 'top\nsecret' } }],
    ['a faulty URL', ok, ':secret'],
  ])('when it rejects for %s', async (...[, answer, suffix, init]) => {
    const { http, url } = await pair({}, answer);
    const error = await failure(http.fetch(url + suffix, init));
    expect(error.name).toBe('TypeError');
    expect(inspect(error)).not.toContain('secret');
    expect((await failure(fetch(url + suffix, init))).name).toBe('TypeError');
  });

  it("when it is aborted, before the reply or within its body: with the signal's reason", async () => {
    const { http, url, requests, sockets } = await pair({}, hang, (out) =>
      out.write('start'),
    );
    const [early, late] = [new AbortController(), new AbortController()];
    const waiting = failure(
      http.fetch(new Request(url, { signal: early.signal })),
    );
    await eventually(() => expect(requests).toHaveLength(1));
    early.abort('early');
    expect(await waiting).toBe('early');

    const reading = failure(
      (await http.fetch(url, { signal: late.signal })).text(),
    );
    late.abort();
    expect((await reading).name).toBe('AbortError');
    await eventually(() => expect(sockets.open.size).toBe(0));
  });
});

describe('the body of http.fetch', () => {
  it('arrives piece by piece, and fails if it is cut', async () => {
    let open: ServerResponse;
    const { http, url } = await pair({}, (out) => (open = out).write('one'));
    const reader = (await http.fetch(url)).body!.getReader();
    expect(Buffer.from((await reader.read()).value).toString()).toBe('one');
    open!.destroy();
    expect((await failure(reader.read())).name).toBe('TypeError');
  });

  it.each([
    [
      'is short and not read',
      (out) => out.write('a', () => setTimeout(() => out.end('b'), 20)),
      () => {},
    ],
    [
      'is cancelled',
      (out) => out.write(LARGE),
      (response) => response.body?.cancel(),
    ],
    ['is long and becomes garbage', (out) => out.write(LARGE), () => {}],
  ] satisfies [string, Answer, (response: Response) => unknown][])(
    'frees its connection and its partition when it %s',
    async (_title, answer, leave: (response: Response) => unknown) => {
      const { http, url } = await pair(
        { connection: { max: 1 }, maxPartitions: 1 },
        answer,
        ok,
      );
      await http.fetch(url).then(leave);
      await eventually(() => {
        globalThis.gc?.();
        return http.get('/', { partition: 'other' });
      });
    },
  );
});

describe('http.fetch uses the pipeline', () => {
  it("with the partition's token in place of the SDK's key, retries, and logs nothing of the URL", async () => {
    const { http, url, requests, logs } = await pair(
      {
        partition: (caller) => caller.tenant,
        auth: {
          bearer: {
            getToken: async ({ partition }) => ({ token: `of-${partition}` }),
          },
        },
      },
      reply(503),
    );
    const request = new Request(`${url}/users/ada?key=hidden`, {
      method: 'POST',
      body: 'order',
      headers: { authorization: 'Bearer unused', 'Idempotency-Key': 'k' },
    });
    expect((await asTenant('a', () => http.fetch(request))).status).toBe(503);
    expect(
      requests.map(
        ({ headers, body }) => `${headers.authorization} ${String(body)}`,
      ),
    ).toEqual(Array(4).fill('Bearer of-a order'));
    expect(logs.join()).toContain('Api: POST (fetch) answered 503');
    expect(logs.join()).not.toMatch(/ada|hidden/);
  });

  it('resolves with the last reply when the breaker stops the retry, and then rejects as unsent', async () => {
    const { http, url } = await pair(
      { resilience: { breaker: { failures: 1, openMs: 60_000 } } },
      reply(503),
    );
    expect((await http.fetch(url)).status).toBe(503);
    const detail = await failure(http.fetch(url));
    for (const thrown of [
      detail,
      new Error('SDK', { cause: detail }),
      { detail },
    ]) {
      expect(hintsOf(thrown)).toMatchObject({ unsent: true, retryable: true });
      expect(hintsOf(thrown).toHttpException?.().getStatus()).toBe(503);
    }
    // An error that the application wraps itself keeps its own meaning.
    expect(
      hintsOf(new Error('mine', { cause: detail.cause })).unsent,
    ).toBeUndefined();
  });

  it('and refuses any origin but its own and those in origins', async () => {
    const [allowed, other] = [await serve(ok), await serve(ok)];
    const { http, url } = await pair(
      { origins: [allowed.url] },
      reply(302, '', { location: other.url }),
    );
    expect((await http.fetch(allowed.url)).ok).toBe(true);
    await expect(http.fetch(other.url)).rejects.toThrow(
      'nor among its origins',
    );
    await expect(http.fetch(url)).rejects.toThrow(
      'redirects to another origin',
    );
    expect(other.sockets.total).toBe(0);
  });

  it('which a mock can stand in for', async () => {
    const { http, url, factory, requests } = await pair({}, ok);
    const mock = new MockUpstream().on('POST /a', {
      status: 201,
      body: { id: 1 },
    });
    factory.replaceTransport('Api', (request) => mock.answer(request));
    const headers = { 'content-type': 'application/json' };
    const response = await http.fetch(
      new Request(`${url}/a`, { method: 'POST', headers, body: '{"b":2}' }),
    );
    expect([response.status, await response.text()]).toEqual([201, '{"id":1}']);
    expect([mock.requests[0].body, requests]).toEqual([{ b: 2 }, []]);
  });
});
