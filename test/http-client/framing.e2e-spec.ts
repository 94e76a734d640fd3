import type { ServerResponse } from 'node:http';
import { randomBytes } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  brotliCompressSync,
  deflateRawSync,
  deflateSync,
  gzipSync,
} from 'node:zlib';
import { eventually } from '../../src/testing/eventually.js';
import { failure, ok, reply, useHttp } from './support.js';

const { serveRaw, connect, pair } = useHttp();
const OK = 'HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok';
const once = { resilience: { retry: false } } as const;

async function clientOf(answer: Parameters<typeof serveRaw>[0]) {
  const server = await serveRaw(answer);
  return { ...server, ...(await connect(server.url, once)) };
}

describe('interim replies', () => {
  const interim = ['100 Continue', '103 Early Hints\r\nlink: </a>', '100 Go']
    .map((head) => `HTTP/1.1 ${head}\r\n\r\n`)
    .join('');

  it.each([1, 7, 1000])(
    'are passed over when they come %i bytes at a time',
    async (step) => {
      const { http } = await clientOf(async (socket) => {
        const all = interim + OK;
        for (let at = 0; at < all.length; at += step, await nextTurn())
          socket.write(all.slice(at, at + step));
      });
      for (const _call of [1, 2]) {
        const { body, headers } = await http.get('/', { full: true });
        expect([body, headers]).toEqual(['ok', { 'content-length': '2' }]);
      }
    },
  );
});

describe('a reply that has no body', () => {
  const described = 'content-length: 50\r\ncontent-encoding: gzip\r\n\r\n';

  it('is whole as a 204, and keeps its status as a 304, whatever length it declares', async () => {
    const statuses = [204, 304];
    const { http } = await clientOf((socket) =>
      socket.write(`HTTP/1.1 ${statuses.shift()} X\r\n${described}`),
    );
    expect(await http.delete('/')).toBeUndefined();
    expect(await failure(http.get('/'))).toMatchObject({ status: 304 });
  });

  it('keeps the headers that describe it, for HEAD', async () => {
    const { http } = await clientOf((socket) =>
      socket.write(`HTTP/1.1 200 OK\r\n${described}`),
    );
    expect((await http.head('/', { full: true })).headers).toEqual({
      'content-length': '50',
      'content-encoding': 'gzip',
    });
  });
});

describe('a download whose server closes while the reader is behind', () => {
  const content = randomBytes(300_000);
  const sized = (body: Buffer, more = '') => [
    `${more}content-length: ${body.length}\r\n\r\n`,
    body,
  ];

  it.each([
    ['with a length', sized(content)],
    ['compressed', sized(gzipSync(content), 'content-encoding: gzip\r\n')],
    [
      'in chunks',
      ['transfer-encoding: chunked\r\n\r\n493e0\r\n', content, '\r\n0\r\n\r\n'],
    ],
  ])('is whole %s', async (_title, parts) => {
    const { http } = await clientOf((socket) => {
      for (const part of ['HTTP/1.1 200 OK\r\n', ...parts]) socket.write(part);
      socket.end();
    });
    const chunks = [];
    for await (const chunk of (await http.stream('/')).body) {
      chunks.push(chunk);
      for (let turn = 0; turn < 50; turn++) await nextTurn();
    }
    expect(Buffer.concat(chunks).equals(content)).toBe(true);
  });
});

describe('a reply that ends with its connection', () => {
  async function readUntil(ending: 'end' | 'resetAndDestroy') {
    const { http, sockets } = await clientOf((socket) =>
      socket.write('HTTP/1.1 200 OK\r\nconnection: close\r\n\r\nsome'),
    );
    let text = '';
    for await (const chunk of (await http.stream('/')).body) {
      text += chunk;
      for (const socket of sockets.open) socket[ending]();
    }
    return text;
  }

  it('is whole when that closes, and an error when it is reset', async () => {
    expect(await readUntil('end')).toBe('some');
    expect(await failure(readUntil('resetAndDestroy'))).toMatchObject({
      name: 'HttpNetworkError',
    });
  });
});

describe('content encodings', () => {
  const content = Buffer.from('a,b\n1,2\n'.repeat(20_000));
  const labelled = (encoding: string, body: Buffer) =>
    reply(200, body, { 'content-encoding': encoding });

  it.each([
    ['deflate', deflateRawSync(content)],
    ['gzip, br', brotliCompressSync(gzipSync(content))],
    ['deflate,identity, GZIP', gzipSync(deflateSync(content))],
    ['identity', content],
    ['UTF-8', content],
    ['gzip, aws-chunked', gzipSync(content)],
  ])('undo "%s", gathered or streamed', async (encoding, body) => {
    const { http } = await pair({}, labelled(encoding, body));
    for (const bytes of [
      await http.get('/', { response: 'bytes' }),
      await buffer((await http.stream('/')).body),
    ])
      expect(bytes.equals(content)).toBe(true);
  });

  it('undo a transfer coding whose first byte comes alone', async () => {
    const body = deflateSync('text');
    const { http } = await pair({}, (out) => {
      out.setHeader('transfer-encoding', 'deflate, chunked');
      out.write(body.subarray(0, 1));
      out.end(body.subarray(1));
    });
    expect(await http.get('/')).toBe('text');
  });

  it.each([
    ['zstd', content, 'the encoding "zstd" is not known'],
    ['compress, gzip', gzipSync(content), '"compress" is not known'],
    ['deflate', deflateRawSync(content).subarray(0, 50), 'unexpected end'],
    ['br', brotliCompressSync(content).subarray(0, 9), 'unexpected end'],
    ['gzip,'.repeat(6), content, 'over 5 encodings'],
  ])('refuse "%s" when it cannot be undone', async (encoding, body, cause) => {
    const { http } = await pair({}, labelled(encoding, body));
    await expect(http.get('/')).rejects.toThrow(cause);
    await expect(
      http.stream('/').then(({ body }) => buffer(body)),
    ).rejects.toThrow(cause);
  });

  it('hold no connection for what follows their end', async () => {
    const { http, sockets } = await pair({}, (out) =>
      out
        .writeHead(200, { 'content-encoding': 'deflate' })
        .write(Buffer.concat([deflateSync('text'), Buffer.from('more')])),
    );
    expect(await http.get('/')).toBe('text');
    await eventually(() => expect(sockets.open.size).toBe(0));
  });
});

describe('reply headers', () => {
  it('give each cookie apart', async () => {
    const cookies = ['a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT', 'b=2'];
    const { http } = await pair({}, reply(200, '', { 'set-cookie': cookies }));
    expect(await http.get('/', { full: true })).toMatchObject({ cookies });
    expect(await http.stream('/')).toMatchObject({ cookies });
  });

  it('are refused over their limit, which can be raised', async () => {
    const large = reply(200, 'ok', { 'x-policy': 'p'.repeat(20_000) });
    expect(await failure((await pair({}, large)).http.get('/'))).toMatchObject({
      name: 'HttpInvalidReplyError',
      attempts: 1,
      message: expect.stringContaining('16384 bytes (maxReplyHeaderBytes)'),
    });
    const { http } = await pair({ maxReplyHeaderBytes: 32_000 }, large);
    expect(await http.get('/')).toBe('ok');
  });

  it('may repeat a Location, which is followed only if they agree', async () => {
    const to = (...location: string[]) => reply(302, '', { location });
    const { http, requests } = await pair(
      {},
      to('/a', '/a'),
      ok,
      to('/a', '/b'),
    );
    await http.get('/');
    expect(await failure(http.get('/'))).toMatchObject({ status: 302 });
    expect(requests.map(({ url }) => url)).toEqual(['/', '/a', '/']);
  });
});

describe('partial content', () => {
  const whole = gzipSync('The whole text');
  const part =
    (range: string, body: Buffer, headers = {}) =>
    (out: ServerResponse) =>
      out.writeHead(206, { 'content-range': range, ...headers }).end(body);
  const gzip = { 'content-encoding': 'gzip' };

  it('is asked for without a coding, and a part of encoded bytes arrives as it is', async () => {
    const piece = whole.subarray(5, 10);
    const { http, requests } = await pair(
      {},
      part(`bytes 5-9/${whole.length}`, piece, gzip),
    );
    const { body, headers } = await http.get('/', {
      headers: { Range: 'bytes=5-9' },
      response: 'bytes',
      full: true,
    });
    expect(requests[0].headers['accept-encoding']).toBe('identity');
    expect([body.equals(piece), headers['content-encoding']]).toEqual([
      true,
      'gzip',
    ]);
  });

  it('does not pass for the whole when no range was asked for', async () => {
    const { http } = await pair({}, part('bytes 0-2/14', Buffer.from('The')));
    await expect(http.get('/')).rejects.toThrow('only a part of the content');
    await expect(http.stream('/')).rejects.toThrow(
      'only a part of the content',
    );
  });

  it.each([`bytes 0-${whole.length - 1}/${whole.length}`, 'items 0-24/100'])(
    'is read as usual for the range %s',
    async (range) => {
      const { http } = await pair({}, part(range, whole, gzip));
      expect(await http.get('/')).toBe('The whole text');
    },
  );
});
