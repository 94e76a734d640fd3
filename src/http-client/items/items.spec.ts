import fc from 'fast-check';
import { linesOf } from './lines.js';
import { eventsOf } from './server-sent-events.js';

const SEEDED = { seed: 1, numRuns: 300 };
const refuse = (why: string) => new Error(why);
const line = fc.string({
  unit: fc.constantFrom(...Array.from('a: é€😀\u2028'), 'data'),
  maxLength: 5,
});
const lineEnd = fc.constantFrom('\n', '\r', '\r\n');
const mark = fc.constantFrom('', '\ufeff');
const sizes = fc.array(fc.integer({ min: 1, max: 7 }), { minLength: 1 });

/** `text` as bytes, in chunks of each size in turn. */
async function* cut(text: string, sizes: number[]) {
  const bytes = Buffer.from(text);
  for (let at = 0, turn = 0; at < bytes.length; turn++)
    yield bytes.subarray(at, (at += sizes[turn % sizes.length]));
}

async function all<T>(items: AsyncIterable<T>) {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}

describe('a stream that is cut at any byte', () => {
  it('gives the same lines', async () => {
    const lines = fc.array(line, { minLength: 1 });
    await fc.assert(
      fc.asyncProperty(
        mark,
        lines,
        lineEnd,
        sizes,
        async (mark, lines, end, sizes) => {
          const found = await all(
            linesOf(cut(mark + lines.join(end), sizes), 100, refuse),
          );
          expect(found.map(({ text }) => text)).toEqual(lines);
        },
      ),
      SEEDED,
    );
  });

  it('gives the same events', async () => {
    const events = fc.array(
      fc.record({
        type: fc.constantFrom(undefined, 'ping', 'é'),
        id: fc.constantFrom(undefined, '1', 'a:b'),
        data: fc.array(line, { minLength: 1, maxLength: 3 }),
        noise: fc.constantFrom(': comment', 'retry: 5', 'other', 'id: \0'),
      }),
    );
    await fc.assert(
      fc.asyncProperty(
        mark,
        events,
        lineEnd,
        sizes,
        async (mark, events, end, sizes) => {
          const lines = events.flatMap(({ type, id, data, noise }) => [
            ...(type ? [`event:${type}`] : []),
            ...data.map((text) => (text ? `data: ${text}` : 'data')),
            noise,
            ...(id ? [`id: ${id}`] : []),
            '',
            'event: without data',
            '',
          ]);
          const stream = cut(
            mark + lines.map((text) => text + end).join(''),
            sizes,
          );
          let latest: string | undefined;
          expect(await all(eventsOf(stream, 100, refuse))).toEqual(
            events.map(({ type = 'message', id, data }) => ({
              type,
              data: data.join('\n'),
              id: (latest = id ?? latest),
            })),
          );
        },
      ),
      SEEDED,
    );
  });

  it.each([
    ['data: a\n', 'in the middle of an event'],
    ['data: a\n\nda', 'in the middle of an event'],
    ['data: aaaa\n'.repeat(30), 'over the size limit'],
    ['a'.repeat(101), 'over the size limit'],
  ])(
    'is refused as events when it is not whole or too large (%#)',
    async (text, cause) => {
      await expect(all(eventsOf(cut(text, [3]), 100, refuse))).rejects.toThrow(
        cause,
      );
    },
  );
});
