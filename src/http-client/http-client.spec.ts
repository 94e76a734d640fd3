import { jest } from '@jest/globals';
import fc from 'fast-check';
import { ClientSettings } from './client-settings.js';
import { chain } from './http-handler.js';
import { detailsOf } from './reply/reply-error.js';
import { createRequest } from './request/create-request.js';
import { buildUrl } from './request/url.js';
import type { Resilience } from './resilience/policy.types.js';
import { retry } from './resilience/retry.js';
import { attemptTimeout, deadline } from './resilience/time-limit.js';

const SEEDED = { seed: 1, numRuns: 500 };
const base = new URL('https://notes.invalid/api/');
const settingsWith = (resilience: Resilience = {}) =>
  new ClientSettings('Api', { baseUrl: base.href, resilience }, {});

const awkward = fc.constantFrom(
  ...Array.from('./\\?#%&=+@:;{}" \t\né😀a'),
  '..',
  '%2e',
  '%2F',
  '//',
  '{id}',
);
const anyText = fc.oneof(
  fc.string({ unit: awkward, maxLength: 6 }),
  fc.string({ unit: 'binary' }),
);

describe('a URL', () => {
  it('gives any parameter back as it was, in its own place', () => {
    const segment = anyText.filter((text) => !/^\.{0,2}$/.test(text));
    fc.assert(
      fc.property(segment, anyText, anyText, (id, name, value) => {
        const url = buildUrl(base, '/notes/{id}/tags', {
          params: { id },
          query: { [name]: value },
        });
        expect(url.pathname.split('/').map(decodeURIComponent)).toEqual([
          '',
          'api',
          'notes',
          id,
          'tags',
        ]);
        expect([...url.searchParams]).toEqual([[name, value]]);
      }),
      SEEDED,
    );
  });

  it('is under the base URL or refused, whatever the path', () => {
    fc.assert(
      fc.property(anyText, anyText, (path, id) => {
        let url: URL;
        try {
          url = buildUrl(base, path, { params: { id } });
        } catch (error) {
          return expect(String(error)).toMatch(/path/);
        }
        expect(url.href.slice(0, base.href.length)).toBe(base.href);
        expect(url.hash).toBe('');
      }),
      SEEDED,
    );
  });
});

describe("an error's excerpt", () => {
  it('holds no part of a secret, wherever it was sent, however it is echoed and wherever the cut falls', () => {
    const filling = fc.string({
      unit: fc.constantFrom(...Array.from('/\\?#%&=+"\' ;,é$a')),
      maxLength: 8,
    });
    const place = fc.constantFrom('params', 'query', 'headers');
    const echo = fc.constantFrom<(text: string) => string>(
      String,
      JSON.stringify,
      encodeURIComponent,
      (text) => JSON.stringify(text).replaceAll('/', '\\/'),
      (text) => new URLSearchParams({ key: text }).toString(),
    );
    const offset = fc.oneof(fc.nat(10), fc.integer({ min: 1980, max: 2000 }));
    fc.assert(
      fc.property(
        filling,
        place,
        echo,
        offset,
        (middle, place, echo, offset) => {
          const secret = `QQQ${middle}QQQ`;
          const options = { params: { key: 'k' }, [place]: { key: secret } };
          const request = createRequest(
            settingsWith(),
            'GET',
            '/v{key}',
            options,
            'any',
          );
          const body = Buffer.from('-'.repeat(offset) + echo(secret));
          const excerpt = detailsOf(request, {
            status: 400,
            headers: {},
            body,
          }).body;
          expect(excerpt).toMatch(new RegExp(`^-{${offset}}[^Q]*$`));
        },
      ),
      SEEDED,
    );
  });
});

describe('a call, on a simulated clock', () => {
  beforeEach(() => jest.useFakeTimers());
  afterEach(() => jest.useRealTimers());

  it('keeps to its deadline, its number of retries and Retry-After, and leaves no timer', async () => {
    const ms = fc.integer({ min: 1, max: 5000 });
    const resilience = fc.record({
      deadlineMs: fc.integer({ min: 1, max: 20_000 }),
      attemptTimeoutMs: ms,
      retry: fc.record({ retries: fc.nat(5), delayMs: ms, maxDelayMs: ms }),
    });
    const replies = fc.array(
      fc.record({ takesMs: ms, retryAfter: fc.nat(4) }),
      { minLength: 6, maxLength: 6 },
    );
    await fc.assert(
      fc.asyncProperty(resilience, replies, async (resilience, replies) => {
        const endsAt = performance.now() + resilience.deadlineMs;
        const attempts: { at: number; notBefore: number }[] = [];
        let notBefore = 0;
        const send = chain(
          [deadline, retry, attemptTimeout],
          async ({ cancellation }) => {
            const { takesMs, retryAfter } = replies[attempts.length];
            attempts.push({ at: performance.now(), notBefore });
            await cancellation.pause(takesMs);
            cancellation.throwIfCancelled();
            notBefore = performance.now() + retryAfter * 1000;
            return {
              status: 503,
              headers: { 'retry-after': `${retryAfter}` },
              body: Buffer.alloc(0),
            };
          },
        );
        let ended = false;
        const end = () => (ended = true);
        void send(
          createRequest(settingsWith(resilience), 'GET', '/', {}, 'any'),
        ).then(end, end);
        await jest.advanceTimersByTimeAsync(resilience.deadlineMs);

        expect([ended, jest.getTimerCount()]).toEqual([true, 0]);
        expect(attempts.length).toBeLessThanOrEqual(
          resilience.retry.retries + 1,
        );
        expect(
          attempts.filter(
            ({ at, notBefore }) => at < notBefore || at >= endsAt,
          ),
        ).toEqual([]);
      }),
      { ...SEEDED, numRuns: 100 },
    );
  });
});
