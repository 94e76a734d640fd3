import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { createServer, type IncomingMessage } from 'node:http';
import { PassThrough, pipeline, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { inspect } from 'node:util';
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';
import * as errors from '../../src/http-client/index.js';
import { eventually } from '../../src/testing/eventually.js';
import { failure, Note, ok, reply, useHttp, type Answer } from './support.js';

const { listen, serve, connect, pair } = useHttp();
const note = { id: 1, text: 'café €' };
const json = JSON.stringify(note);
const MIB = 1024 * 1024;

describe('URLs and headers', () => {
  it("encodes parameters, under the base URL's path and with its query", async () => {
    const { url, requests } = await serve(ok);
    const { http } = await connect(`${url}/api/?v=2`);
    for (const id of ['a/b', '?x', '%2e%2e'])
      await http.get('/n/{id}', { params: { id } });
    await http.get('n', {
      query: { tag: ['a&b', 2], at: new Date(0), no: undefined, nil: null },
    });
    expect(requests.map((request) => request.url)).toEqual([
      '/api/n/a%2Fb?v=2',
      '/api/n/%3Fx?v=2',
      '/api/n/%252e%252e?v=2',
      '/api/n?v=2&tag=a%26b&tag=2&at=1970-01-01T00%3A00%3A00.000Z',
    ]);
  });

  it('refuses what would leave the base URL or cannot be sent', async () => {
    const other = await serve(ok);
    const { http, requests } = await pair({}, ok);
    const refusals = [
      [http.get('/n/{id}', { params: { id: '..' } }), '".."'],
      [http.get('/n/{id}', { params: { id: '' } }), 'id is missing'],
      [http.get('/%2E./n'), '".."'],
      [http.get(other.url), 'relative to baseUrl'],
      [http.get(other.url.slice('http:'.length)), 'relative to baseUrl'],
      [http.get('/', { query: { page: NaN } }), 'parameter page'],
      [http.get('/', { query: { since: new Date(NaN) } }), 'parameter since'],
      [http.get('/', { headers: { 'x-a': 'b\r\nx-c: d' } }), 'header x-a'],
      [http.post('/', { body: { count: 1n } }), 'BigInt'],
    ] as const;
    const thrown = await Promise.all(refusals.map(([call]) => failure(call)));
    expect(thrown).toMatchObject(
      refusals.map(([, cause]) => ({
        name: 'HttpInvalidRequestError',
        message: expect.stringContaining(cause),
      })),
    );
    expect([...requests, ...other.requests]).toEqual([]);
  });

  it("lays a call's headers over the client's, whatever their case", async () => {
    const { http, requests } = await pair(
      { headers: { 'X-A': '1', 'X-B': '1' } },
      ok,
    );
    await http.get('/', { headers: { 'x-a': '2', 'x-b': undefined } });
    expect(requests[0].headers).toMatchObject({ 'x-a': '2', 'x-b': '1' });
  });
});

describe('request bodies', () => {
  it.each([
    ['application/json', note, json],
    ['text/plain; charset=utf-8', 'é', 'é'],
    [
      'application/x-www-form-urlencoded',
      new URLSearchParams({ a: 'b c' }),
      'a=b+c',
    ],
    ['application/octet-stream', Buffer.from('ab'), 'ab'],
    ['application/octet-stream', new Uint8Array([97]).buffer, 'a'],
    ['application/octet-stream', Readable.from(['a', 'b']), 'ab'],
    ['application/octet-stream', new Blob(['web']).stream(), 'web'],
    ['text/csv', new Blob(['a,b'], { type: 'text/csv' }), 'a,b'],
  ])('sends %s (%#)', async (type, body, sent) => {
    const { http, requests } = await pair({}, ok);
    await http.post('/', { body });
    expect([
      requests[0].headers['content-type'],
      String(requests[0].body),
    ]).toEqual([type, sent]);
  });

  it('sends XML under its own type', async () => {
    const { http, requests } = await pair({}, ok);
    await http.post('/', {
      body: '<a/>',
      headers: { 'Content-Type': 'application/xml' },
    });
    expect(requests[0].headers['content-type']).toBe('application/xml');
  });

  it('sends multipart whole, also on a retry', async () => {
    const { http, requests } = await pair({}, reply(503), ok);
    const body = new FormData();
    body.set('title', 'é');
    body.set('file', new Blob(['content']), 'a.txt');
    await http.put('/', { body });
    const headers = { 'content-type': requests[1].headers['content-type']! };
    const form = await new Response(requests[1].body, { headers }).formData();
    expect([
      form.get('title'),
      await (form.get('file') as Blob).text(),
    ]).toEqual(['é', 'content']);
  });
});

describe('replies', () => {
  it('come as classes, arrays of them, JSON, text or bytes, with any extra fields', async () => {
    const wider = { ...note, extra: true };
    const { http } = await pair(
      {},
      reply(200, [wider]),
      reply(201, wider, { ETag: 'v1' }),
    );
    expect(await http.get('/', { response: [Note] })).toStrictEqual([
      Object.assign(new Note(), wider),
    ]);
    expect(await http.get('/', { response: Note })).toBeInstanceOf(Note);
    expect(await http.get('/', { response: 'text' })).toBe(
      JSON.stringify(wider),
    );
    expect(await http.get('/', { response: 'bytes' })).toEqual(
      Buffer.from(JSON.stringify(wider)),
    );
    expect(await http.get('/', { full: true })).toMatchObject({
      status: 201,
      headers: { etag: 'v1' },
      body: wider,
    });
  });

  it.each([
    ['Application/JSON', note],
    ['application/vnd.api+json; charset=utf-8', note],
    ['application/x-ndjson', json],
    ['text/plain', json],
  ])('of type %s are parsed only if that is JSON', async (type, expected) => {
    const { http } = await pair({}, reply(200, json, { 'content-type': type }));
    expect(await http.get('/')).toEqual(expected);
  });

  it('give undefined for 404 on request, and for nothing else', async () => {
    const { http } = await pair({}, reply(404), reply(403));
    expect(
      await http.get('/', { response: Note, optional: true }),
    ).toBeUndefined();
    expect(await failure(http.get('/', { optional: true }))).toMatchObject({
      status: 403,
    });
  });

  it.each([
    [
      'not JSON (its content type is text/html)',
      Note,
      reply(200, '<html>', { 'content-type': 'text/html' }),
    ],
    ['id must be an integer', Note, reply(200, { id: '1', text: '' })],
    ['item 1: text must be a string', [Note], reply(200, [note, { id: 2 }])],
    ['expected an array of Note', [Note], reply(200, note)],
    ['expected an object for Note', Note, reply(204)],
    [
      'charset',
      Note,
      reply(200, json, { 'content-type': 'application/json; charset=none' }),
    ],
    [
      'cannot be decompressed',
      Note,
      reply(200, gzipSync(json).subarray(0, 20), {
        'content-encoding': 'gzip',
      }),
    ],
  ] as const)('are refused with "%s"', async (cause, response, answer) => {
    const { http } = await pair({}, answer);
    const error = await failure(http.get('/', { response }));
    expect(error).toBeInstanceOf(errors.HttpInvalidReplyError);
    expect(error).toMatchObject({
      attempts: 1,
      message: expect.stringContaining(cause),
    });
  });

  it.each([
    ['a byte-order mark', Buffer.from(`\ufeff${json}`), {}],
    ['UTF-16', Buffer.from(`\ufeff${json}`, 'utf16le'), {}],
    [
      'a legacy charset',
      Buffer.from(json.replace('€', '\x80'), 'latin1'),
      { 'content-type': 'application/json; charset="ISO-8859-1"' },
    ],
    ['gzip', gzipSync(json), { 'content-encoding': 'GZIP' }],
    ['deflate', deflateSync(json), { 'content-encoding': 'deflate' }],
    ['brotli', brotliCompressSync(json), { 'content-encoding': 'br' }],
  ])('with %s read like clean ones', async (_title, body, headers) => {
    const { http } = await pair({}, reply(200, body, headers));
    expect(await http.get('/', { response: Note })).toEqual(note);
  });

  it('in XML are read by their declaration', async () => {
    const xml = '<?xml version="1.0" encoding="ISO-8859-1"?><a>é</a>';
    const { http } = await pair({}, reply(200, Buffer.from(xml, 'latin1')));
    expect(await http.get('/', { response: 'text' })).toBe(xml);
  });

  it('may be an empty 204 labelled gzip', async () => {
    const { http } = await pair(
      {},
      reply(204, '', { 'content-encoding': 'gzip' }),
    );
    expect(await http.delete('/')).toBeUndefined();
    expect(await text((await http.stream('/')).body)).toBe('');
  });

  it('may be as large as the limit and no larger', async () => {
    const { http } = await pair(
      { maxReplyBytes: 4 },
      reply(200, 'four'),
      reply(200, 'five!'),
    );
    expect(await http.get('/')).toBe('four');
    await expect(http.get('/')).rejects.toThrow(
      'over the size limit of 4 bytes',
    );
  });

  it('stop being inflated at the limit', async () => {
    const gibibyte = Buffer.concat(
      Array(1024).fill(gzipSync(Buffer.alloc(MIB))),
    );
    const { http } = await pair(
      {},
      reply(200, gibibyte, { 'content-encoding': 'gzip' }),
    );
    const before = process.memoryUsage().arrayBuffers;
    await expect(http.get('/')).rejects.toThrow(
      `size limit of ${10 * MIB} bytes`,
    );
    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(50 * MIB);
  });
});

describe('streams', () => {
  const TOTAL = 64 * MIB;

  /** 64 MiB, made only as fast as it is taken. */
  function source() {
    const chunk = Buffer.alloc(64 * 1024);
    let made = 0;
    const stream = new Readable({
      read() {
        this.push(made < TOTAL ? chunk : null);
        made += chunk.length;
      },
    });
    /** How much was made by the time that 200 turns of the event loop took no more. */
    async function stalledAt() {
      for (let still = 0, last = 0; still < 200; last = made, await nextTurn())
        still = made > 0 && made === last ? still + 1 : 0;
      return made;
    }
    return { stream, stalledAt };
  }

  async function sizeOf(stream: Readable) {
    let size = 0;
    for await (const chunk of stream) size += chunk.length;
    return size;
  }

  it('download no faster than they are read, past the size limit', async () => {
    const { stream, stalledAt } = source();
    const { http } = await pair({}, (out) => pipeline(stream, out, () => {}));
    const { body } = await http.stream('/');
    expect(await stalledAt()).toBeLessThan(TOTAL / 2);
    expect(await sizeOf(body)).toBe(TOTAL);
  });

  it('upload no faster than the server reads', async () => {
    const { stream, stalledAt } = source();
    const server = createServer();
    const { http } = await connect((await listen(server)).url);
    const call = http.put('/', { body: stream });
    const [request, out] = await once(server, 'request');
    expect(await stalledAt()).toBeLessThan(TOTAL / 2);
    out.end(String(await sizeOf(request)));
    expect(await call).toBe(String(TOTAL));
  });

  it.each([{}, { 'content-length': 100_000 }])(
    'are whole for a late reader when the server has closed (%j)',
    async (headers) => {
      const { http, sockets } = await pair({}, (out) => {
        out.useChunkedEncodingByDefault = false;
        out
          .writeHead(200, { ...headers, connection: 'close' })
          .end(Buffer.alloc(100_000));
      });
      const { body } = await http.stream('/');
      await eventually(() =>
        expect(
          [...sockets.open].filter((socket) => !socket.writableFinished),
        ).toEqual([]),
      );
      for (let turn = 0; turn < 20; turn++) await nextTurn();
      expect(await sizeOf(body)).toBe(100_000);
    },
  );

  it('are retried until the headers are in, and decompressed', async () => {
    const packed = reply(200, gzipSync(Buffer.alloc(MIB)), {
      'content-encoding': 'gzip',
    });
    const { http } = await pair({}, reply(503), packed, reply(404, 'gone'));
    expect(await sizeOf((await http.stream('/')).body)).toBe(MIB);
    expect(await failure(http.stream('/'))).toMatchObject({
      status: 404,
      body: 'gone',
    });
  });

  it('outlive the deadline, but fail on silence', async () => {
    const { http } = await pair(
      { resilience: { deadlineMs: 900, attemptTimeoutMs: 1000 } },
      (out) => out.write('a'),
    );
    const error = await failure(text((await http.stream('/')).body));
    expect(error).toBeInstanceOf(errors.HttpTimeoutError);
    expect(error.message).toContain('Body Timeout');
  });

  it('fail when they break off', async () => {
    const { http } = await pair({}, (out) =>
      out.write('a', () => out.socket?.end()),
    );
    expect(await failure(text((await http.stream('/')).body))).toBeInstanceOf(
      errors.HttpNetworkError,
    );
  });

  it('are cut off when destroyed or cancelled', async () => {
    let closed = 0;
    const { http } = await pair({}, (out) =>
      out.on('close', () => closed++).write('a'),
    );
    (await http.stream('/')).body.destroy();
    const abort = new AbortController();
    const { body } = await http.stream('/', { signal: abort.signal });
    abort.abort();
    expect(await failure(text(body))).toBeInstanceOf(errors.HttpCancelledError);
    await eventually(() => expect(closed).toBe(2));
  });

  it('are never sent twice', async () => {
    const { http, requests } = await pair({}, reply(503));
    await failure(
      http.put('/', { body: Readable.from(['a']), idempotencyKey: 'k' }),
    );
    expect(requests).toHaveLength(1);
  });

  it('are closed when their call is not sent', async () => {
    const { http } = await pair({}, ok);
    const [cancelled, refused] = [new PassThrough(), new PassThrough()];
    await failure(
      http.put('/', { body: cancelled, signal: AbortSignal.abort() }),
    );
    await failure(http.put('/..', { body: refused }));
    await eventually(() =>
      expect([cancelled.destroyed, refused.destroyed]).toEqual([true, true]),
    );
  });

  it('cancel their call when they fail, even before it is sent, and leave the breaker closed', async () => {
    const { http, factory } = await pair(
      {
        resilience: {
          breaker: { failures: 1 },
          rateLimit: { max: 1, perMs: 20_000 },
        },
      },
      ok,
    );
    for (const _when of ['while it is sent', 'while it waits']) {
      const error = await failure(
        http.put('/', { body: createReadStream('no-such-file') }),
      );
      expect(error).toBeInstanceOf(errors.HttpCancelledError);
      expect(error.cause).toMatchObject({ code: 'ENOENT' });
    }
    expect(factory.breakerStates().Api).toBe('closed');
  });

  it('blame the network when the server cuts an upload off, and leave its sender able to be told', async () => {
    const cutting = createServer((request) =>
      request.once('data', () => request.socket.resetAndDestroy()),
    );
    const { http } = await connect((await listen(cutting)).url);
    const relay = (body: IncomingMessage) => failure(http.put('/', { body }));
    const front = createServer(
      (request, out) => void relay(request).then(({ name }) => out.end(name)),
    );
    const sender = await connect((await listen(front)).url);
    const unfinished = new PassThrough();
    unfinished.write('start');
    expect(await sender.http.put('/', { body: unfinished })).toBe(
      'HttpNetworkError',
    );
  });
});

describe('errors', () => {
  it.each([
    [304, errors.HttpClientError, false],
    [400, errors.HttpBadRequestError, false],
    [401, errors.HttpUnauthorizedError, false],
    [403, errors.HttpForbiddenError, false],
    [404, errors.HttpNotFoundError, false],
    [408, errors.HttpTimeoutError, true],
    [409, errors.HttpConflictError, false],
    [410, errors.HttpClientError, false],
    [422, errors.HttpBadRequestError, false],
    [429, errors.HttpRateLimitedError, true],
    [500, errors.HttpServerError, true],
  ])(
    'give %i its class and the facts of the call',
    async (status, type, retryable) => {
      const { http } = await pair({}, reply(status));
      const error = await failure(
        http.get('/notes/{id}', { params: { id: 1 } }),
      );
      expect(error.constructor).toBe(type);
      expect(error).toMatchObject({
        client: 'Api',
        method: 'GET',
        route: '/notes/{id}',
        status,
        retryable,
        attempts: retryable ? 4 : 1,
      });
    },
  );

  it('keep a problem document, and only the start of a body that never ends', async () => {
    const problem = { title: 'Locked', status: 409 };
    const { http } = await pair(
      {},
      reply(409, problem, { 'content-type': 'application/problem+json' }),
      (out) => out.writeHead(400).write('x'.repeat(MIB)),
    );
    expect(await failure(http.get('/'))).toMatchObject({ problem });
    expect(await failure(http.get('/'))).toMatchObject({
      status: 400,
      body: 'x'.repeat(2000),
    });
  });

  it.each([500, 200])(
    'and logs hold no secret that a %i echoes',
    async (status) => {
      const upstream = await serve((out, { url, headers }) =>
        reply(status, { url, headers, token: /bot(\w+)/.exec(url)?.[1] })(out),
      );
      const { http, logs } = await connect(
        `${upstream.url}/secret1?key=secret2`,
        { auth: { bearer: 'secret3' } },
      );
      const error = await failure(
        http.get('/bot{token}?inline=secret4', {
          params: { token: 'secret5' },
          query: { q: 'secret6/+' },
          headers: { cookie: 'a=secret7' },
          response: Note,
        }),
      );
      expect(error.body).toContain('[redacted]');
      expect(logs.join()).toContain('GET /bot{token}');
      expect(inspect([error, logs], { depth: null })).not.toMatch(/secret\d/);
    },
  );
});

describe('paginate', () => {
  const notes = [1, 2, 3, 4, 5].map((id) => ({ id, text: '' }));
  const from = (start: number) => notes.slice(start, start + 2);
  const byQuery =
    (
      name: string,
      answer: (value: number) => ReturnType<typeof reply>,
    ): Answer =>
    (out, { url }) =>
      answer(Number(new URLSearchParams(url.split('?')[1]).get(name)))(out);
  const next = (target: string) => ({ link: `<${target}>; rel=next` });

  async function idsOf(pages: AsyncIterable<errors.HttpPage<Note>>) {
    const ids = [];
    for await (const { items } of pages) ids.push(items.map(({ id }) => id));
    return ids;
  }

  const ways: [
    string,
    Partial<errors.PaginateOptions<Note>>,
    Answer,
    number,
  ][] = [
    [
      'Link headers',
      {},
      byQuery('at', (at) =>
        reply(
          200,
          from(at),
          at < 4
            ? {
                link: `</a,b>; title="x, y"; rel="prev", <?at=${at + 2}>; rel="last next"`,
              }
            : {},
        ),
      ),
      3,
    ],
    [
      'page numbers, until an empty page',
      { by: { page: 'p' } },
      byQuery('p', (p) => reply(200, from(p * 2 - 2))),
      4,
    ],
    [
      'page numbers from 0, until X-Total-Count',
      { by: { page: 'p', first: 0 } },
      byQuery('p', (p) => reply(200, from(p * 2), { 'x-total-count': 5 })),
      3,
    ],
    [
      'skip and take, when the upstream caps take',
      {
        by: { skip: 'skip' },
        query: { take: 100 },
        items: 'data',
        total: 'meta.total',
      },
      byQuery('skip', (skip) =>
        reply(200, { data: from(skip), meta: { total: 5 } }),
      ),
      3,
    ],
    [
      'cursors',
      { by: { cursor: 'after', next: 'meta.next' }, items: 'data' },
      byQuery('after', (at) =>
        reply(200, {
          data: from(at),
          meta: { next: at < 4 ? `${at + 2}` : null },
        }),
      ),
      3,
    ],
  ];

  it.each(ways)(
    'follows %s, and resumes',
    async (_title, way, answer, calls) => {
      const { http, requests } = await pair({}, answer);
      const options = { ...way, response: Note };
      expect(await idsOf(http.paginate('/notes', options))).toEqual([
        [1, 2],
        [3, 4],
        [5],
      ]);
      expect(requests).toHaveLength(calls);

      const first = await http.paginate('/notes', options).next();
      expect(requests).toHaveLength(calls + 1);
      expect(
        await idsOf(
          http.paginate('/notes', { ...options, from: first.value.next }),
        ),
      ).toEqual([[3, 4], [5]]);
    },
  );

  it('stops with an error on an upstream that repeats itself', async () => {
    const deaf = await pair({}, reply(200, notes));
    await expect(
      idsOf(deaf.http.paginate('/', { response: Note, by: { page: 'p' } })),
    ).rejects.toThrow('repeats an earlier page');
    const circling = await pair({}, reply(200, [], next('/again')));
    await expect(
      idsOf(circling.http.paginate('/', { response: Note })),
    ).rejects.toThrow('repeats an earlier page');
  });

  it('stops with an error after maxPages', async () => {
    const { http, requests } = await pair({}, (out, { number }) =>
      reply(200, [], next(`/${number}`))(out),
    );
    await expect(
      idsOf(http.paginate('/', { response: Note, maxPages: 3 })),
    ).rejects.toThrow('over 3 pages');
    expect(requests).toHaveLength(3);
  });

  it('takes no credential along a Link to another origin', async () => {
    const other = await serve(ok);
    const { http } = await pair(
      { auth: { apiKey: 'key' } },
      reply(200, notes, next(other.url)),
    );
    await expect(idsOf(http.paginate('/', { response: Note }))).rejects.toThrow(
      'another origin',
    );
    expect(other.sockets.total).toBe(0);
  });
});
