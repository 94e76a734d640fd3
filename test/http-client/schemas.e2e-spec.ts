import * as v from 'valibot';
import { z } from 'zod';
import type { Schema } from '../../src/common/index.js';
import { all, failure, reply, useHttp } from './support.js';

const { pair } = useHttp();
const AT = '2030-01-02T00:00:00.000Z';
const sent = { id: 1, dates: { due: AT } };
const read = { id: 1, dates: { due: new Date(AT) } };
const wrong = { id: 2, dates: { due: 5 } };

const toDate = (text: string) => new Date(text);
const inZod = (due: z.ZodType) =>
  z.object({ id: z.int(), dates: z.object({ due }) });
const inValibot = {
  id: v.number(),
  dates: v.object({ due: v.pipe(v.string(), v.transform(toDate)) }),
};

describe.each<[string, Schema]>([
  ['zod', inZod(z.string().transform(toDate))],
  ['zod, asynchronous', inZod(z.string().transform(async (at) => toDate(at)))],
  ['valibot', v.object(inValibot)],
  ['valibot, asynchronous', v.objectAsync(inValibot)],
  ['a function', Object.assign(() => {}, v.object(inValibot))],
])('a schema of %s', (_title, response) => {
  it('makes a reply, a list of them and a fallback', async () => {
    const { http } = await pair(
      { resilience: { retry: false, fallback: () => sent } },
      reply(200, sent),
      reply(200, [sent]),
      reply(503),
    );
    const full = { response, full: true };
    expect(await http.get('/', full)).toMatchObject({ body: read });
    expect(await http.get('/', { response: [response] })).toEqual([read]);
    expect(await http.get('/', full)).toMatchObject({
      status: 503,
      body: read,
    });
  });

  it('makes the items of pages, events and lines', async () => {
    const text = JSON.stringify(sent);
    const { http } = await pair(
      {},
      reply(200, [sent]),
      reply(200, `data: ${text}\n\n`, { 'content-type': 'text/event-stream' }),
      reply(200, `${text}\n`),
    );
    expect(await all(http.paginate('/', { response }))).toEqual([
      { items: [read] },
    ]);
    expect(await all(http.events('/', { response }))).toEqual([
      { type: 'message', data: read },
    ]);
    expect(await all(http.lines('/', { response }))).toEqual([read]);
  });

  it('names the field of a fault, and its item', async () => {
    const { http } = await pair(
      {},
      reply(200, wrong),
      reply(200, wrong),
      reply(200, [sent, wrong]),
    );
    expect(await failure(http.get('/', { response }))).toMatchObject({
      name: 'HttpInvalidReplyError',
      message: expect.stringContaining('invalid reply: dates.due: '),
    });
    await expect(all(http.lines('/', { response }))).rejects.toThrow(
      'dates.due: ',
    );
    await expect(all(http.paginate('/', { response }))).rejects.toThrow(
      'item 1: dates.due: ',
    );
  });
});

describe('a 64-bit integer under a schema', () => {
  const ID = '1234567890123456789';
  async function readAs<T>(id: z.ZodType<T>) {
    const { http } = await pair({}, reply(200, `{"ids":[7,${ID}]}`));
    const response = z.object({ ids: z.array(id) });
    return (await http.get('/', { response })).ids;
  }

  it('is read exactly as a string or a bigint', async () => {
    expect(await readAs(z.coerce.string())).toEqual(['7', ID]);
    expect(await readAs(z.coerce.bigint())).toEqual([7n, BigInt(ID)]);
  });

  it.each([z.number(), z.coerce.number()])(
    'is refused by name as a number (%#)',
    async (id) => {
      await expect(readAs(id)).rejects.toThrow(/ids\.1.* a string or a bigint/);
    },
  );
});
