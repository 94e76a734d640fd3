import type { HttpResponse } from '../http-handler.js';
import type { HttpHeaders } from '../message.types.js';

type Head = Pick<HttpResponse, 'status' | 'headers'>;

/** No server asks for a wait of 31 years, so a larger number of seconds is a moment since 1970. */
const MIN_TIMESTAMP = 1e9;
/**
 * The `Date` header has whole seconds and takes time to arrive, so a smaller difference from our
 * clock is not clock skew.
 */
const MIN_SKEW_MS = 2000;
const PREFIXES = ['ratelimit', 'x-ratelimit', 'x-rate-limit'];

/** 429, or a 403 that says to come back later, as GitHub's and others' do. */
export function isRateLimit({ status, headers }: Head): boolean {
  if (status !== 403) return status === 429;
  return (
    'retry-after' in headers ||
    quotasOf(headers).some(({ remaining }) => remaining === '0')
  );
}

/**
 * How long the server asks the client to wait: `Retry-After`, or else the time until an exhausted
 * quota resets.
 */
export function retryAfterMs({ status, headers }: Head): number | undefined {
  const asked = waitOf(headers['retry-after'], headers);
  if (asked !== undefined) return asked;
  // Many servers describe their quota on every reply, whatever went wrong.
  const isSpent = (remaining?: string): boolean =>
    remaining === undefined
      ? status === 429 || status === 503
      : remaining === '0';
  const waits = quotasOf(headers)
    .filter(({ remaining }) => isSpent(remaining))
    .flatMap(({ reset }) => waitOf(reset, headers) ?? []);
  return waits.length > 0 ? Math.max(...waits) : undefined;
}

/**
 * Reads the quotas from headers such as `X-RateLimit-Reset`, and from `RateLimit` in the forms
 * `reset=5` and `"name";r=0;t=5`.
 */
function quotasOf(
  headers: HttpHeaders,
): { remaining?: string; reset?: string }[] {
  const { ratelimit = '' } = headers;
  const policies = /(^|[\s,])reset=/.test(ratelimit)
    ? [ratelimit]
    : ratelimit.replace(/"[^"]*"/g, '').split(',');
  return [
    ...PREFIXES.map((prefix) => ({
      remaining: headers[`${prefix}-remaining`]?.trim(),
      reset: headers[`${prefix}-reset`],
    })),
    ...policies.map((policy) => ({
      remaining: /\b(?:r|remaining)=(\d+)/.exec(policy)?.[1],
      reset: /\b(?:t|reset)=(\d+)/.exec(policy)?.[1],
    })),
  ];
}

/**
 * Converts a header's value to a wait in milliseconds. The value is a number of seconds, a date, or
 * a Unix time in seconds or milliseconds.
 */
function waitOf(value = '', { date = '' }: HttpHeaders): number | undefined {
  // A header that came twice is a list.
  const isNumbers = /^\s*\d{1,13}(\.\d+)?\s*(,\s*\d{1,13}(\.\d+)?\s*)*$/.test(
    value,
  );
  const number = isNumbers ? Math.max(...value.split(',').map(Number)) : NaN;
  if (number < MIN_TIMESTAMP) return Math.ceil(number * 1000);
  const moment = isNumbers
    ? number * (number < MIN_TIMESTAMP * 1000 ? 1000 : 1)
    : parseDate(value);
  if (Number.isNaN(moment)) return undefined;
  const [ours, theirs] = [Date.now(), parseDate(date)];
  const now = Math.abs(theirs - ours) > MIN_SKEW_MS ? theirs : ours;
  return Math.max(0, Math.ceil(moment - now));
}

/**
 * Parses the three date formats of RFC 9110, and ISO 8601. `Date.parse` alone would find a date in
 * almost any text.
 */
function parseDate(value: string): number {
  const text = value.trim();
  if (!/^([a-z]{3}.*|\d{4}-\d\d-\d\d[T ])\d\d:\d\d/i.test(text)) return NaN;
  const hasZone = /([a-z]|:\d\d(\.\d+)? ?[+-]\d\d:?\d\d)$/i.test(text);
  return Date.parse(hasZone ? text : `${text}Z`);
}
