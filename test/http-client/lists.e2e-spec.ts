import type { HttpPage } from '../../src/http-client/index.js';
import { eventually } from '../../src/testing/eventually.js';
import {
  all,
  failure,
  Note,
  ok,
  reply,
  useHttp,
  type Answer,
} from './support.js';

const { serve, pair } = useHttp();
const notes = (...ids: number[]) => ids.map((id) => ({ id, text: '' }));

async function idsOf(pages: AsyncIterable<HttpPage<Note>>) {
  return (await all(pages)).flatMap(({ items }) => items.map(({ id }) => id));
}

describe('paginate', () => {
  const odata = {
    response: Note,
    items: 'value',
    by: { nextUrl: 'page.@odata.nextLink' },
  };
  const pointing = (id: number, to?: unknown) =>
    reply(200, { value: notes(id), page: { '@odata.nextLink': to } });

  it('follows a URL in the body, under a key with dots, and resumes there', async () => {
    const { http, requests } = await pair(
      {},
      pointing(1, '?token=é'),
      pointing(2, null),
    );
    const [first, second] = await all(http.paginate('/notes', odata));
    expect([requests[1].url, second.next]).toEqual([
      '/notes?token=%C3%A9',
      undefined,
    ]);
    expect(
      await idsOf(http.paginate('/notes', { ...odata, from: first.next })),
    ).toEqual([2]);
  });

  it('takes no credential along such a URL to another origin', async () => {
    const other = await serve(ok);
    const { http } = await pair({}, pointing(1, other.url));
    await expect(all(http.paginate('/', odata))).rejects.toThrow(
      'another origin',
    );
    expect(other.sockets.total).toBe(0);
  });

  it('reads a link relative to the URL that answered', async () => {
    const { http, requests } = await pair(
      {},
      reply(308, '', { location: '/v2/notes/' }),
      reply(200, notes(1), { link: '<2>; rel="next"' }),
      reply(204),
    );
    expect(await idsOf(http.paginate('/notes', { response: Note }))).toEqual([
      1,
    ]);
    expect(requests[2].url).toBe('/v2/notes/2');
  });

  it.each(['1234567890123456789', '1700000000.123456789', '7'])(
    'hands the cursor %s back as it came',
    async (cursor) => {
      const { http, requests } = await pair(
        {},
        reply(200, `{"all":[],"next":${cursor}}`),
        reply(200, { all: [] }),
      );
      await all(
        http.paginate('/', {
          response: Note,
          items: 'all',
          by: { cursor: 'after', next: 'next' },
        }),
      );
      expect(requests[1].url).toBe(`/?after=${cursor}`);
    },
  );

  it.each([
    [pointing(1, { after: 1 }), 'is no text or number'],
    [
      reply(200, { value: notes(1) }, { 'x-total-count': 9 }),
      'has 1 of 9 items and names no next page',
    ],
  ])(
    'does not take for the end what it cannot follow (%#)',
    async (answer, cause) => {
      const { http } = await pair({}, answer);
      await expect(all(http.paginate('/', odata))).rejects.toThrow(cause);
    },
  );

  const byToken = {
    response: Note,
    items: 'list.items',
    by: { cursor: 'token', next: 'paging.next' },
  };
  const page = (fields: object, next?: string) =>
    reply(200, { ...fields, ...(next && { paging: { next } }) });

  it('takes a list that is left out or null for an empty one, and goes on', async () => {
    const { http } = await pair(
      {},
      page({ unreachable: ['eu'] }, 'b'),
      page({ list: { items: notes(1) } }, 'c'),
      page({ list: { items: null } }, 'd'),
      page({ warnings: [{}] }, 'e'),
      page({ list: { items: notes(2) } }, 'f'),
      page({ list: null }),
    );
    expect(await idsOf(http.paginate('/', byToken))).toEqual([1, 2]);
  });

  it.each([
    [{ list: { data: notes(1) } }],
    [{ error: 'Try later' }],
    [{ list: { items: null }, error: 'Try later' }],
    [{ list: { items: null }, errors: [{ message: 'Try later' }] }],
    [notes(1)],
    [{ list: 'none' }],
  ])('does not take %j for an empty page', async (body) => {
    const { http } = await pair({}, reply(200, body));
    await expect(all(http.paginate('/', byToken))).rejects.toThrow(
      'expected an array at the path list.items',
    );
  });

  it('takes its cursor from a function of the page', async () => {
    const { http, requests } = await pair(
      {},
      reply(200, { data: notes(1, 2), has_more: true }),
      reply(200, { data: notes(3), has_more: false }),
    );
    const pages = http.paginate('/', {
      response: Note,
      items: 'data',
      by: {
        cursor: 'starting_after',
        next: (page: { has_more: boolean }, items) =>
          page.has_more && items.at(-1)?.id,
      },
    });
    expect(await idsOf(pages)).toEqual([1, 2, 3]);
    expect(requests.map(({ url }) => url)).toEqual(['/', '/?starting_after=2']);
  });

  it.each([
    ['data.-1.id', false, 'cannot be read'],
    ['data[-1].id', false, 'cannot be read'],
    ['data.id', false, 'cannot be read'],
    ['url.next', false, 'cannot be read'],
    ['nxet', true, 'it says has_more, but has nothing at the path nxet'],
  ])(
    'does not take the cursor path %s for the last page',
    async (next, has_more, cause) => {
      const { http } = await pair(
        {},
        reply(200, { data: notes(1), url: '/', has_more }),
      );
      const pages = http.paginate('/', {
        response: Note,
        items: 'data',
        by: { cursor: 'after', next },
      });
      await expect(all(pages)).rejects.toThrow(cause);
    },
  );

  it.each([null, ''])(
    'takes the cursor %j for the end, unless the page says has_more',
    async (next) => {
      const { http } = await pair(
        {},
        reply(200, { data: notes(1), next, has_more: false }),
        reply(200, { data: notes(1), next, has_more: true }),
      );
      const read = () =>
        idsOf(
          http.paginate('/', {
            response: Note,
            items: 'data',
            by: { cursor: 'after', next: 'next' },
          }),
        );
      expect(await read()).toEqual([1]);
      await expect(read()).rejects.toThrow('it says has_more');
    },
  );

  it('ends at the total from whichever page it resumes, and asks for none past it', async () => {
    const SIZE = 3;
    const { http } = await pair({}, (out, { url }) => {
      const [total, page] = url.match(/\d+/g)!.map(Number);
      const rest = Array.from({ length: total }, (_, id) => id).slice(
        (page - 1) * SIZE,
      );
      reply(rest.length > 0 ? 200 : 404, notes(...rest.slice(0, SIZE)), {
        'x-total-count': total,
      })(out);
    });
    for (let total = 1; total <= 10; total++) {
      for (let from = 1; from <= Math.ceil(total / SIZE); from++) {
        const ids = await idsOf(
          http.paginate(`/${total}`, {
            response: Note,
            by: { page: 'p' },
            from,
          }),
        );
        expect([ids.length, ids.at(-1)]).toEqual([
          total - (from - 1) * SIZE,
          total - 1,
        ]);
      }
    }
  });
});

describe('events', () => {
  const EVENTS = { 'content-type': 'text/event-stream' };
  const event = (id: number) =>
    `id: ${id}\ndata: ${JSON.stringify(notes(id)[0])}\n\n`;

  it('come checked as they arrive, and leaving the loop closes the stream', async () => {
    let isClosed = false;
    const open: Answer = (out) =>
      out
        .on('close', () => (isClosed = true))
        .writeHead(200, EVENTS)
        .write(`event: ping\ndata: -\n\nid: 0\ndata:\n\n${event(1)}`);
    const { http, requests } = await pair({}, reply(503), open);
    const events = http.events('/', { response: Note, types: ['message'] });
    expect((await events.next()).value).toStrictEqual({
      type: 'message',
      id: '1',
      data: Object.assign(new Note(), notes(1)[0]),
    });
    expect(requests[1].headers.accept).toBe('text/event-stream');
    await events.return(undefined);
    await eventually(() => expect(isClosed).toBe(true));
  });

  it('end at their mark, and are an error without it', async () => {
    const { http } = await pair(
      {},
      reply(200, `${event(1)}data: [DONE]\n\n`, EVENTS),
      reply(200, event(1), EVENTS),
    );
    const read = () =>
      all(
        http.events('/', { method: 'POST', response: Note, until: '[DONE]' }),
      );
    expect(await read()).toHaveLength(1);
    await expect(read()).rejects.toThrow('ends before [DONE]');
  });

  it.each([
    [reply(200, 'data: {"id":"1"}\n\n', EVENTS), 'id must be an integer'],
    [reply(200, '<html>', { 'content-type': 'text/html' }), 'no event stream'],
  ])('are refused with the cause (%#)', async (answer, cause) => {
    const { http } = await pair({}, answer);
    await expect(all(http.events('/', { response: Note }))).rejects.toThrow(
      cause,
    );
  });
});

describe('an error within a stream', () => {
  const EVENTS = { 'content-type': 'text/event-stream' };
  const said = '{"error":"Overloaded for key-secret"}';
  const body = expect.stringContaining('Overloaded for [redacted]');
  const start = (answer: Answer) =>
    pair({ auth: { apiKey: 'key-secret' } }, answer);

  it.each([
    ['in place of an item', `data: ${said}\n\n`, EVENTS],
    ['that is no JSON', 'data: Overloaded for key-secret\n\n', EVENTS],
    ['that is cut short', `data: ${said}`, EVENTS],
    ['that is no event', `${said}\n`, EVENTS],
    [
      'in place of the whole stream',
      said,
      { 'content-type': 'application/json' },
    ],
  ])('%s keeps its text', async (_title, text, headers) => {
    const { http } = await start(reply(200, text, headers));
    expect(
      await failure(all(http.events('/', { response: Note }))),
    ).toMatchObject({ body });
  });

  it('of lines keeps its text', async () => {
    const { http } = await start(reply(200, said));
    expect(
      await failure(all(http.lines('/', { response: Note }))),
    ).toMatchObject({ body });
  });

  it('is thrown as an error event, whatever types says, unless the caller can take it', async () => {
    const { http } = await start(
      reply(200, `event: error\ndata: ${said}\n\n`, EVENTS),
    );
    for (const options of [
      { response: 'json', types: ['delta'] },
      { response: Note },
    ] as const)
      expect(await failure(all(http.events('/', options)))).toMatchObject({
        name: 'HttpServerError',
        retryable: true,
        body,
      });
    expect(
      await all(http.events('/', { response: 'json', types: ['error'] })),
    ).toMatchObject([{ type: 'error' }]);
  });
});

describe('lines', () => {
  const ndjson = notes(1, 2, 3)
    .map((note) => JSON.stringify(note))
    .join('\r\n\n');

  it('come checked, with the size limit on each', async () => {
    const { http } = await pair({ maxReplyBytes: 20 }, reply(200, ndjson));
    const found = await all(http.lines('/', { response: Note }));
    expect(found).toEqual(notes(1, 2, 3));
    expect(found[0]).toBeInstanceOf(Note);
  });

  it('fail when the last is cut short', async () => {
    const { http } = await pair({}, reply(200, ndjson.slice(0, -1)));
    await expect(all(http.lines('/', { response: 'json' }))).rejects.toThrow(
      'an item is not JSON',
    );
  });
});
