import { Expose, Type } from 'class-transformer';
import { IsInt, IsNumber, IsString, ValidateNested } from 'class-validator';
import PackagedForm from 'form-data';
import { createReadStream, openAsBlob, openSync, readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { FormData as UndiciForm } from 'undici';
import type { HttpHandler } from '../../src/http-client/index.js';
import { failure, Note, ok, reply, useHttp, type Seen } from './support.js';

const { pair } = useHttp();
const json = (text: string) =>
  reply(200, text, { 'content-type': 'application/json' });
const FORM = { 'Content-Type': 'application/x-www-form-urlencoded' };
const MULTIPART = { 'Content-Type': 'multipart/form-data' };
const FILE = 'LICENSE';

describe('a 64-bit integer in a reply', () => {
  const ID = '1234567890123456789';

  it('arrives as its exact text, also in a field that the class lacks', async () => {
    const { http } = await pair({}, json(`{"id":1,"text":"","other":${ID}}`));
    expect(await http.get('/')).toMatchObject({ other: ID });
    expect(await http.get('/', { response: Note })).toMatchObject({
      other: ID,
    });
  });

  it('is read like a small one by a field that asks for text', async () => {
    class Post {
      @Type(() => String)
      @IsString()
      id: string;
    }
    const { http } = await pair({}, json(`[{"id":7},{"id":${ID}}]`));
    expect(await http.get('/', { response: [Post] })).toEqual([
      { id: '7' },
      { id: ID },
    ]);
  });

  class Counts {
    @Type(() => Number)
    @IsInt({ each: true })
    ids: number[];
  }
  class Report {
    @Type(() => Counts)
    @ValidateNested()
    counts: Counts;
  }

  it.each([
    [Note, `{"id":${ID},"text":""}`, 'id must be an integer number. Read'],
    [Note, `{"id":${ID}.0,"text":""}`, 'id would be rounded'],
    [Report, `{"counts":{"ids":[1,${ID}]}}`, 'counts.ids would be rounded'],
  ])('is refused by name as an integer (%#)', async (response, text, cause) => {
    const { http } = await pair({}, json(text));
    await expect(http.get('/', { response })).rejects.toThrow(cause);
  });

  it('does not get in the way of a large measure', async () => {
    class Star {
      @IsNumber()
      mass: number;
    }
    const { http } = await pair({}, json('{"mass":1.989e30}'));
    expect(await http.get('/', { response: Star })).toEqual({ mass: 1.989e30 });
  });
});

describe('keys that objects inherit', () => {
  class Thread {
    @Expose({ name: 'first_note' })
    @Type(() => Note)
    @ValidateNested()
    first: Note;
  }
  const odd =
    '"constructor":"Acme","__proto__":{"a":1},"list":[{"valueOf":3,"toString":null}]';

  it('survive at any depth, in their order', async () => {
    const note = `{"id":1,${odd},"text":""}`;
    const { http } = await pair({}, json(`{"first_note":${note},${odd}}`));
    const thread = await http.get('/', { response: Thread });
    expect(JSON.stringify(thread.first)).toBe(note);
    expect(JSON.stringify(thread)).toContain(odd);
    expect(Object.getPrototypeOf(thread.first)).toBe(Note.prototype);
  });

  it('do not switch validation off', async () => {
    const { http } = await pair({}, json(`{${odd},"id":"one","text":""}`));
    await expect(http.get('/', { response: Note })).rejects.toThrow(
      'id must be',
    );
  });
});

describe('bytes that are no text', () => {
  it('stay bytes, and are refused as text or JSON', async () => {
    const bytes = Buffer.from('"caf\xe9"', 'latin1');
    const { http } = await pair({}, reply(200, bytes));
    expect(await http.get('/')).toEqual(bytes);
    for (const response of ['text', 'json'] as const)
      await expect(http.get('/', { response })).rejects.toThrow(
        'not valid in its charset',
      );
  });
});

describe('a form', () => {
  function filled<Form extends { append(name: string, value: string): void }>(
    form: Form,
  ) {
    form.append('a "b"', 'é &');
    form.append('tag', '1');
    form.append('tag', '2');
    return form;
  }
  const fields = { 'a "b"': 'é &', tag: [1, 2], none: undefined };

  async function received({ headers, body }: Seen) {
    expect(headers['content-length']).toBe(String(body.length));
    const init = { headers: { 'content-type': headers['content-type']! } };
    return [...(await new Response(body, init).formData())];
  }

  it.each([
    ['FormData', () => filled(new FormData()), {}, 'multipart'],
    ["undici's FormData", () => filled(new UndiciForm()), {}, 'multipart'],
    [
      'the package form-data',
      () => filled(new PackagedForm()),
      MULTIPART,
      'multipart',
    ],
    ['URLSearchParams', () => filled(new URLSearchParams()), {}, 'urlencoded'],
    ['FormData with a label', () => filled(new FormData()), FORM, 'urlencoded'],
    ['an object', () => fields, FORM, 'urlencoded'],
    ['an object', () => fields, MULTIPART, 'multipart'],
    ['a Map', () => new Map(Object.entries(fields)), FORM, 'urlencoded'],
  ])(
    "given as %s is sent as one, with its length, whatever the client's type (%#)",
    async (_title, make, headers, kind) => {
      const { http, requests } = await pair(
        { headers: { 'content-type': 'application/json' } },
        ok,
      );
      await http.post('/', { body: make(), headers });
      expect(requests[0].headers['content-type']).toContain(kind);
      expect(await received(requests[0])).toEqual([...filled(new FormData())]);
    },
  );

  it('carries files and nested objects', async () => {
    const { http, requests } = await pair({}, ok);
    const packaged = new PackagedForm();
    packaged.append('file', createReadStream(FILE));
    const foreign = new UndiciForm();
    foreign.append('file', await openAsBlob(FILE), FILE);
    await http.post('/', { body: packaged });
    await http.post('/', { body: foreign });
    await http.post('/', {
      body: { file: readFileSync(FILE), meta: { a: 1 } },
      headers: MULTIPART,
    });
    for (const request of requests) {
      const [[, file]] = await received(request);
      expect(await (file as Blob).text()).toBe(readFileSync(FILE, 'utf8'));
    }
    expect((await received(requests[2]))[1]).toEqual(['meta', '{"a":1}']);
    expect(String(requests[2].body)).toContain(
      'name="meta"\r\nContent-Type: application/json\r\n',
    );

    await http.post('/', { body: { items: [{ id: 1 }] }, headers: FORM });
    expect(await received(requests[3])).toEqual([['items[0][id]', '1']]);
  });
});

describe('a body', () => {
  it.each([
    ['a Blob', () => new Blob(['é']), 2],
    ['a view of bytes', () => new DataView(new ArrayBuffer(8), 2), 6],
    ['a file', () => createReadStream(FILE), readFileSync(FILE).length],
    [
      'a part of a file',
      () => createReadStream(FILE, { start: 5, end: 14 }),
      10,
    ],
    [
      'an open file',
      () => createReadStream('', { fd: openSync(FILE, 'r'), start: 5 }),
      readFileSync(FILE).length - 5,
    ],
  ])('that is %s has a Content-Length', async (_title, make, length) => {
    const { http, requests } = await pair({}, ok);
    await http.put('/', { body: make() });
    const [{ headers, body }] = requests;
    expect([headers['content-length'], body.length]).toEqual([
      `${length}`,
      length,
    ]);
  });

  it('that is a download has its length, unless that was compressed', async () => {
    const content = Buffer.alloc(300_000);
    const packed = gzipSync(content);
    const source = await pair(
      {},
      reply(200, content, { 'content-length': content.length }),
      reply(200, packed, {
        'content-length': packed.length,
        'content-encoding': 'gzip',
      }),
    );
    const { http, requests } = await pair({}, ok);
    for (const _copy of [1, 2])
      await http.put('/', { body: (await source.http.stream('/')).body });
    expect(requests[0].headers['content-length']).toBe('300000');
    expect(requests.map(({ body }) => body.length)).toEqual([300_000, 300_000]);
  });

  it('that is a stream of objects is refused by name', async () => {
    const { http } = await pair({}, ok);
    const body = Readable.from(['text', { row: 1 }]);
    expect(await failure(http.put('/', { body }))).toMatchObject({
      name: 'HttpInvalidRequestError',
      message: expect.stringContaining('bytes or text'),
    });
  });

  it('takes its length along when a handler replaces it', async () => {
    const packing: HttpHandler = {
      handle: (request, next) => next({ ...request, body: gzipSync('other') }),
    };
    const { http, requests } = await pair({ handlers: [packing] }, ok);
    await http.put('/', { body: new Blob(['a']) });
    expect(requests[0].body).toEqual(gzipSync('other'));
  });

  it.each([
    [{ price: NaN }, {}, 'the field price is NaN'],
    [{ a: [{ at: new Date(NaN) }] }, {}, 'the field at is an invalid Date'],
    [{ tags: new Set([1]) }, {}, 'the field tags is a Set'],
    [{ file: new Blob([]) }, {}, 'the field file is a Blob'],
    [new Map(), {}, 'the body is a Map'],
    [{ why: new Error('a') }, {}, 'the field why is an Error'],
    [{ sent: new Headers({ a: 'b' }) }, {}, 'the field sent is a Headers'],
    [new Set([1]).values(), {}, 'the body is a Set Iterator'],
    ['😀'.slice(0, 1), {}, 'well-formed text'],
    [{ file: new Blob([]) }, FORM, 'the parameter file'],
    [{ file: Readable.from([]) }, MULTIPART, 'the field file is a stream'],
    [[1], FORM, 'must be an object of fields'],
  ])(
    'that would lose a value is refused by name (%#)',
    async (body, headers, cause) => {
      const { http } = await pair({}, ok);
      expect(await failure(http.post('/', { body, headers }))).toMatchObject({
        name: 'HttpInvalidRequestError',
        message: expect.stringContaining(cause),
      });
    },
  );
});

describe('parameters', () => {
  it('are written in the style that is asked for', async () => {
    const { http, requests } = await pair({}, ok);
    await http.get('/files/{path}', {
      params: { path: 'a b/c?.txt' },
      query: {
        filter: { owner: { id: 1 }, tags: ['a', 'b'] },
        ids: [1, 'a,b'],
        or: [1, 2],
        page: { size: 5 },
        empty: [],
      },
      styles: {
        path: 'slashes',
        ids: 'comma',
        or: 'pipe',
        page: 'flat',
        empty: 'comma',
      },
      headers: { 'X-Page': 2, 'X-Tags': ['a', true] },
    });
    const [{ url, headers }] = requests;
    expect(decodeURI(url)).toBe(
      '/files/a b/c%3F.txt?filter[owner][id]=1&filter[tags]=a&filter[tags]=b&ids=1,a%2Cb&or=1|2&size=5',
    );
    expect(headers).toMatchObject({ 'x-page': '2', 'x-tags': 'a,true' });
  });

  it('cannot climb by their slashes', async () => {
    const { http } = await pair({}, ok);
    await expect(
      http.get('/files/{path}', {
        params: { path: 'a/../../b' },
        styles: { path: 'slashes' },
      }),
    ).rejects.toThrow('".."');
  });
});

describe("a call's own credential", () => {
  const getToken = () => Promise.reject(new Error('No token is needed'));

  it.each([
    [{ bearer: 'service' }, 'Authorization'],
    [{ bearer: { getToken } }, 'Authorization'],
    [{ apiKey: 'service' }, 'X-API-Key'],
  ])('wins over %j, also after a 401', async (auth, name) => {
    const { http, requests } = await pair({ auth }, reply(401));
    await failure(http.get('/', { headers: { [name]: 'user' } }));
    expect(requests.map(({ headers }) => headers[name.toLowerCase()])).toEqual([
      'user',
    ]);
  });
});

describe('the styles brackets and indexed', () => {
  const fields = {
    a: ['x y', 'é'],
    b: { c: [1], none: null },
    d: [{ e: true }],
    f: [],
  };

  it.each([
    ['brackets', 'a[]=x%20y&a[]=%C3%A9&b[c][]=1&d[][e]=true'],
    ['indexed', 'a[0]=x%20y&a[1]=%C3%A9&b[c][0]=1&d[0][e]=true'],
  ] as const)(
    'write %s at any depth, in queries and both kinds of form',
    async (style, written) => {
      const { http, requests } = await pair({ styles: { '*': style } }, ok);
      for (const type of [
        'application/x-www-form-urlencoded',
        'multipart/form-data',
      ])
        await http.post('/', {
          query: fields,
          headers: { 'content-type': type },
          body: fields,
        });
      const [form, { body, headers }] = requests;
      expect([form.url, String(form.body)]).toEqual([`/?${written}`, written]);
      const parts = await new Response(body, {
        headers: { 'content-type': headers['content-type']! },
      }).formData();
      expect([...parts]).toEqual([...new URLSearchParams(written)]);
    },
  );

  it.each([
    [[{ price: 'a' }, { count: 2, price: 'b' }]],
    [
      [
        { price: null, count: 1 },
        { price: 'b', count: 2 },
      ],
    ],
    [[{ tags: ['a'] }, { tags: ['b'] }]],
  ])(
    'refuse in brackets the objects %j, which Rails would mix',
    async (items) => {
      const { http } = await pair({ styles: { '*': 'brackets' } }, ok);
      await expect(http.get('/', { query: { items } })).rejects.toThrow(
        'the parameter items has objects that would run together',
      );
    },
  );

  it('write in brackets the objects that Rails can tell apart', async () => {
    const { http, requests } = await pair({ styles: { '*': 'brackets' } }, ok);
    await http.get('/', {
      query: { a: [{ id: 1 }, { id: 2, tags: ['x'] }, { id: 3 }] },
    });
    expect(requests[0].url).toBe(
      '/?a[][id]=1&a[][id]=2&a[][tags][]=x&a[][id]=3',
    );
  });

  it.each(['a][b', ''])(
    'refuse the key %j, which would change the nesting',
    async (key) => {
      const { http } = await pair({ styles: { '*': 'indexed' } }, ok);
      await expect(
        http.get('/', { query: { metadata: { [key]: 'x' } } }),
      ).rejects.toThrow(
        'the parameter metadata has a key that is empty or holds a bracket',
      );
    },
  );

  it("give way to a call's own style, and refuse what they would garble", async () => {
    const { http, requests } = await pair({ styles: { '*': 'brackets' } }, ok);
    await http.get('/', {
      query: { a: [1, 2], b: [3] },
      styles: { a: 'comma' },
    });
    expect(requests[0].url).toBe('/?a=1,2&b[]=3');
    await expect(http.get('/', { query: { a: [[1], [2]] } })).rejects.toThrow(
      "needs the style 'indexed'",
    );
    await expect(
      http.get('/', { query: { a: [1] }, styles: { a: 'indices' as never } }),
    ).rejects.toThrow('is not known');
  });
});
