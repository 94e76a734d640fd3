import { jest } from '@jest/globals';
import fc from 'fast-check';
import { isRateLimit, retryAfterMs } from './retry-after.js';

const SEEDED = { seed: 1, numRuns: 500 };
const NOW = Date.UTC(2030, 0, 5, 12);

beforeEach(() => jest.useFakeTimers({ now: NOW }));
afterEach(() => jest.useRealTimers());

function datesOf(moment: number) {
  const date = new Date(moment);
  const [weekday, day, month, year, time] = date.toUTCString().split(/,? /);
  return [
    date.toUTCString(),
    `${weekday}day, ${day}-${month}-${year.slice(2)} ${time} GMT`,
    `${weekday} ${month} ${day.replace(/^0/, ' ')} ${time} ${year}`,
    date.toISOString(),
    new Date(moment + 7_200_000).toISOString().replace('Z', '+02:00'),
    `${moment / 1000}`,
    `${moment}`,
  ];
}

describe('the wait that a server asks for', () => {
  it('is the same in every form and header, however wrong its clock is', () => {
    const skew = fc.constantFrom(0, -3_600_000, 86_400_000);
    fc.assert(
      fc.property(fc.nat(1_000_000), skew, (seconds, skew) => {
        const date = new Date(NOW + skew).toUTCString();
        const values = [
          `${seconds}`,
          `0, ${seconds}`,
          ...datesOf(NOW + skew + seconds * 1000),
        ];
        const all: Record<string, string>[] = [
          ...[
            'retry-after',
            'ratelimit-reset',
            'x-ratelimit-reset',
            'x-rate-limit-reset',
          ].flatMap((name) => values.map((value) => ({ [name]: value }))),
          { ratelimit: `limit=9, remaining=0, reset=${seconds}` },
          { ratelimit: `"a, t=1";r=5;t=9999999, "hour";r=0;t=${seconds}` },
        ];
        expect(
          all.filter(
            (headers) =>
              retryAfterMs({ status: 429, headers: { ...headers, date } }) !==
              seconds * 1000,
          ),
        ).toEqual([]);
      }),
      { ...SEEDED, numRuns: 100 },
    );
  });

  it('is a whole number or none, whatever the headers hold', () => {
    const unit = fc.constantFrom(
      ...'9 1234567890 . , - : ; = " r t reset Jan T Z e'.split(' '),
      ' ',
    );
    const value = fc.string({ unit, maxLength: 12 });
    const headers = fc.dictionary(
      fc.constantFrom('retry-after', 'ratelimit', 'ratelimit-reset', 'date'),
      value,
    );
    fc.assert(
      fc.property(headers, (headers) => {
        const ms = retryAfterMs({ status: 429, headers }) ?? 0;
        expect(Number.isSafeInteger(ms) && ms >= 0).toBe(true);
      }),
      SEEDED,
    );
  });

  it.each([
    [500, { 'ratelimit-reset': '60' }],
    [429, { 'x-ratelimit-reset': '60', 'x-ratelimit-remaining': '7' }],
    [503, { 'retry-after': 'soon 5' }],
  ])('is none for %i with %j', (status, headers) => {
    expect(retryAfterMs({ status, headers })).toBeUndefined();
  });
});

describe('a 403', () => {
  it.each([
    [{ 'retry-after': '1' }, true],
    [{ 'x-ratelimit-remaining': '0' }, true],
    [{ ratelimit: '"day";r=0;t=5' }, true],
    [{ 'x-ratelimit-remaining': '10', 'x-ratelimit-reset': '5' }, false],
  ])('with %j is a rate limit: %s', (headers, expected) => {
    expect(isRateLimit({ status: 403, headers })).toBe(expected);
  });
});
