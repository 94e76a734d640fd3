import {
  constants,
  createSecureServer,
  type IncomingHttpHeaders,
  type SecureServerOptions,
  type ServerHttp2Stream,
} from 'node:http2';
import { createServer as createHttpsServer } from 'node:https';
import type { Server } from 'node:net';
import { PassThrough, Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { createServer as createTlsServer } from 'node:tls';
import { gzipSync } from 'node:zlib';
import type { HttpClientOptions } from '../../src/http-client/index.js';
import { eventually } from '../../src/testing/eventually.js';
import { failure, selfSigned, times, useHttp } from './support.js';

const { listen, connect, startProxy } = useHttp();
const identity = selfSigned('server');

type Options = Partial<HttpClientOptions>;

async function clientOf(server: Server, options: Options = {}) {
  const upstream = await listen(server);
  const client = await connect(`https://127.0.0.1:${upstream.port}`, {
    ...options,
    resilience: { retry: false, ...options.resilience },
    connection: {
      http2: true,
      tls: { ca: identity.cert },
      ...options.connection,
    },
  });
  return { ...upstream, ...client };
}

/** A server that speaks nothing but HTTP/2. */
function h2(
  answer: (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => unknown,
  options: SecureServerOptions = {},
) {
  return createSecureServer({ ...identity, ...options }).on(
    'stream',
    (stream, headers) =>
      answer(
        stream.on('error', () => {}),
        headers,
      ),
  );
}

function say(stream: ServerHttp2Stream, body: string | Buffer, headers = {}) {
  stream.respond({ ':status': 200, ...headers });
  stream.end(body);
}

const [DATA, HEADERS, RST_STREAM, SETTINGS, GOAWAY] = [0, 1, 3, 4, 7];
const [END_STREAM, END_HEADERS] = [1, 4];

function frame(
  type: number,
  flags: number,
  id: number,
  payload: number[] = [],
) {
  return Buffer.from([
    0,
    0,
    payload.length,
    type,
    flags,
    0,
    0,
    0,
    id,
    ...payload,
  ]);
}

/** Answers with frames of the test's own, since Node's server ends a stream before it resets it. */
function byFrames(answer: (id: number) => Buffer[]) {
  return createTlsServer({ ...identity, ALPNProtocols: ['h2'] }, (socket) => {
    let [input, at] = [Buffer.alloc(0), 24];
    socket.on('error', () => {}).write(frame(SETTINGS, 0, 0));
    socket.on('data', (data) => {
      input = Buffer.concat([input, data]);
      for (; at + 9 <= input.length; at += 9 + input.readUIntBE(at, 3)) {
        if (input[at + 3] === HEADERS)
          socket.write(Buffer.concat(answer(input.readUInt32BE(at + 5))));
      }
    });
  });
}

const begun = (id: number, flags = 0) => [
  frame(HEADERS, END_HEADERS, id, [0x88]), // :status 200
  frame(DATA, flags, id, [...Buffer.from('ok')]),
];

describe('a reply over HTTP/2', () => {
  it.each(['NO_ERROR', 'CANCEL', 'INTERNAL_ERROR'] as const)(
    'fails when a reset with %s cuts it, though it declared no length',
    async (name) => {
      const code = [0, 0, 0, constants[`NGHTTP2_${name}`]];
      const { http } = await clientOf(
        byFrames((id) => [...begun(id), frame(RST_STREAM, 0, id, code)]),
      );
      const calls = [
        http.get('/'),
        http.stream('/').then(({ body }) => text(body)),
      ];
      for (const error of await Promise.all(calls.map(failure)))
        expect(error.name).toBe('HttpNetworkError');
    },
  );

  it('fails when its connection ends', async () => {
    const { http, sockets } = await clientOf(byFrames(begun));
    const { body } = await http.stream('/');
    sockets.open.forEach((socket) => socket.destroy());
    expect((await failure(text(body))).name).toBe('HttpNetworkError');
  });

  it('is whole when a reset follows its end, and stops the upload', async () => {
    const { http } = await clientOf(
      byFrames((id) => [
        ...begun(id, END_STREAM),
        frame(RST_STREAM, 0, id, [0, 0, 0, 0]),
      ]),
    );
    const body = new PassThrough();
    body.write('start');
    expect(await http.put('/', { body })).toBe('ok');
    await eventually(() => expect(body.destroyed).toBe(true));
  });

  it('is whole between an interim reply and trailers, for a reader that begins after the connection has closed', async () => {
    const { http, sockets } = await clientOf(
      h2((stream) => {
        stream.additionalHeaders({ ':status': 103 });
        stream.respond(
          { 'set-cookie': ['a=1', 'b=2'] },
          { waitForTrailers: true },
        );
        stream.on('wantTrailers', () => stream.sendTrailers({ sum: '1' }));
        stream.end(Buffer.alloc(500_000));
        stream.session?.close();
      }),
    );
    const { body, cookies } = await http.stream('/');
    await eventually(() => expect(sockets.open.size).toBe(0));
    expect(await buffer(body)).toHaveLength(500_000);
    expect(cookies).toEqual(['a=1', 'b=2']);
  });

  it("times out on the server's silence, and not on the reader's pause", async () => {
    const { http } = await clientOf(
      h2((stream, { ':path': path }) => {
        stream.respond();
        if (path === '/large') stream.end(Buffer.alloc(5e6));
      }),
    );
    await http.get('/large', { response: 'bytes' });
    const within = (attemptTimeoutMs: number) => ({
      resilience: { attemptTimeoutMs },
    });
    const paused = await http.stream('/large', within(1200));
    const silent = await http.stream('/silent', within(1500));
    expect((await failure(text(silent.body))).name).toBe('HttpTimeoutError');
    expect(await buffer(paused.body)).toHaveLength(5e6);
  });

  it('keeps every line of a repeated header', async () => {
    const line = [0, 'content-encoding', 'gzip'].flatMap((part) =>
      typeof part === 'string' ? [part.length, ...Buffer.from(part)] : part,
    );
    const { http } = await clientOf(
      byFrames((id) => [
        frame(HEADERS, END_HEADERS, id, [0x88, ...line, ...line]),
        frame(DATA, END_STREAM, id, [...gzipSync(gzipSync('ok'))]),
      ]),
    );
    expect(await http.get('/')).toBe('ok');
  });

  it('is refused for headers over the limit', async () => {
    const { http } = await clientOf(
      h2((stream) => say(stream, 'ok', { large: 'x'.repeat(2000) })),
      { maxReplyHeaderBytes: 1000 },
    );
    await expect(http.get('/')).rejects.toThrow('(maxReplyHeaderBytes)');
  });
});

describe('a request over HTTP/2', () => {
  const echo = () =>
    h2(async (stream, headers) => {
      const { length } = await buffer(stream);
      say(stream, `${length} of ${headers['content-length']}`);
    });

  it('keeps its body and length with any method, and at any size', async () => {
    const { http } = await clientOf(echo());
    expect([
      await http.delete('/', { body: { a: 1 } }),
      await http.get('/', { body: 'é' }),
      await http.post('/'),
      ...(await times(2, () => http.put('/', { body: Buffer.alloc(12e6) }))),
    ]).toEqual([
      '7 of 7',
      '2 of 2',
      '0 of 0',
      ...Array(2).fill('12000000 of 12000000'),
    ]);
  });

  it('is refused for a header that HTTP/2 forbids, and harms no other', async () => {
    const { http } = await clientOf(echo());
    expect(
      await failure(http.get('/', { headers: { te: 'gzip' } })),
    ).toMatchObject({
      name: 'HttpInvalidRequestError',
      message: expect.stringContaining('"te"'),
    });
    expect(await http.post('/', { headers: { connection: 'close' } })).toBe(
      '0 of 0',
    );
  });

  it('keeps a header that has spaces around its value', async () => {
    const { http } = await clientOf(
      h2((stream, headers) => say(stream, `[${String(headers.tenant)}]`)),
    );
    expect(await http.get('/', { headers: { tenant: ' a b\t' } })).toBe(
      '[a b]',
    );
  });

  it('fails, and the process lives, when its body is a stream of objects', async () => {
    const { http } = await clientOf(h2(() => {}));
    const body = Readable.from([{ row: 1 }]);
    expect(await failure(http.put('/', { body }))).toMatchObject({
      name: 'HttpInvalidRequestError',
      message: expect.stringContaining('bytes or text'),
    });
  });

  it('is reset, and not ended, when its body fails', async () => {
    const body = new PassThrough();
    body.write('half');
    let code: number | undefined;
    const { http } = await clientOf(
      h2((stream) =>
        stream
          .on('data', () => body.destroy(new Error('The disk failed')))
          .on('aborted', () => (code = stream.rstCode)),
      ),
    );
    await expect(http.put('/', { body })).rejects.toThrow('The disk failed');
    await eventually(() => expect(code).toBe(constants.NGHTTP2_CANCEL));
  });

  it('finishes after a graceful GOAWAY, each POST taking effect once', async () => {
    const taken: string[] = [];
    const { http } = await clientOf(
      h2(async (stream) => {
        if (stream.id === 19) stream.session?.close();
        taken.push(await text(stream));
        say(stream, 'ok');
      }),
    );
    await times(8, async (worker) => {
      for (let n = 0; n < 5; n++)
        expect(await http.post('/', { body: `${worker} ${n}` })).toBe('ok');
    });
    expect([taken.length, new Set(taken).size]).toEqual([40, 40]);
  });

  it('is sent again when its stream is refused', async () => {
    const code = [0, 0, 0, constants.NGHTTP2_REFUSED_STREAM];
    const { http } = await clientOf(
      byFrames((id) =>
        id === 1 ? [frame(RST_STREAM, 0, id, code)] : begun(id, END_STREAM),
      ),
    );
    expect(await http.post('/', { body: 'a' })).toBe('ok');
  });

  it('is not sent again when a GOAWAY has accepted it, whatever its code', async () => {
    let received = 0;
    const code = [0, 0, 0, constants.NGHTTP2_REFUSED_STREAM];
    const { http } = await clientOf(
      byFrames((id) => {
        received++;
        return [frame(GOAWAY, 0, 0, [0, 0, 0, id, ...code])];
      }),
    );
    expect((await failure(http.post('/'))).name).toBe('HttpNetworkError');
    expect(received).toBe(1);
  });

  it('is sent again when a GOAWAY says that it was not processed, but not for ever', async () => {
    let refusals = 2;
    const { http } = await clientOf(
      byFrames((id) =>
        refusals-- > 0
          ? [frame(GOAWAY, 0, 0, Array(8).fill(0))]
          : begun(id, END_STREAM),
      ),
    );
    expect(await http.post('/', { body: 'a' })).toBe('ok');
    refusals = 100;
    await expect(http.post('/')).rejects.toThrow('refused the request 5 times');
  });
});

describe('the connections of HTTP/2', () => {
  it('are shared, through a proxy too, and close when idle', async () => {
    const proxy = await startProxy();
    const { http, sockets } = await clientOf(
      h2((stream) => say(stream, 'ok')),
      {
        connection: { proxy: proxy.url, idleTimeoutMs: 200 },
      },
    );
    expect(await times(50, () => http.get('/'))).toEqual(Array(50).fill('ok'));
    expect([sockets.total, proxy.seen.length]).toEqual([1, 1]);
    await eventually(() => expect(sockets.open.size).toBe(0));
  });

  it('grow in number when the streams are used up, and close at shutdown', async () => {
    const { app, http, sockets } = await clientOf(
      h2((stream) => stream.respond(), {
        settings: { maxConcurrentStreams: 2 },
      }),
    );
    await times(5, () => http.stream('/'));
    expect(sockets.total).toBe(3);
    await app.close();
    await eventually(() => expect(sockets.open.size).toBe(0));
  });

  it('are left behind when one stops answering', async () => {
    const { http, sockets } = await clientOf(
      h2((stream, { ':path': path }) => path === '/' && say(stream, 'ok')),
      { connection: { idleTimeoutMs: 60_000 } },
    );
    await http.get('/');
    await failure(http.get('/hang', { resilience: { deadlineMs: 20 } }));
    await eventually(() => expect(sockets.open.size).toBe(0));
    expect(await http.get('/')).toBe('ok');
  });

  it('give way to HTTP/1.1 where the server has no other', async () => {
    const { http } = await clientOf(
      createHttpsServer(identity, ({ httpVersion }, out) =>
        out.end(httpVersion),
      ),
    );
    expect(await times(3, () => http.get('/'))).toEqual(Array(3).fill('1.1'));
  });
});
