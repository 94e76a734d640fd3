import { types } from 'node:util';
import type { ParamValue, RequestOptions } from '../call.types.js';

const LEAVES_BASE = /^([a-z][a-z\d+.-]*:|\/\/)|[\\#\p{Cc}]/iu;
const DOT_SEGMENT = /(^|\/)(\.|%2e){1,2} *(\/|$)/i;

/** The path without its query, and without a host if it wrongly has one: what logs may show. */
export function routeOf(path: string): string {
  return LEAVES_BASE.test(path)
    ? '(invalid path)'
    : path.split('?', 1)[0] || '/';
}

/** The URL of a call. It is always under `base`, whatever the parameters hold. */
export function buildUrl(
  base: URL,
  path: string,
  { params, query }: RequestOptions,
): URL {
  if (LEAVES_BASE.test(path)) {
    throw new Error(
      'the path must be relative to baseUrl, without "\\", "#" or control characters',
    );
  }
  const [pathname, ...search] = path
    .replace(/\{([^{}]+)\}/g, (_match, name: string) => {
      const value = params?.[name];
      if (value === undefined || value === null || value === '') {
        throw new Error(`the path parameter ${name} is missing or empty`);
      }
      return encode(name, value);
    })
    .split('?');
  // No encoding helps here: servers resolve "%2E%2E" as they do "..".
  if (DOT_SEGMENT.test(pathname))
    throw new Error('a path segment or parameter is "." or ".."');

  const pairs = [base.search.slice(1), search.join('?')];
  for (const [name, values] of Object.entries(query ?? {})) {
    for (const value of [values].flat()) {
      if (value !== undefined && value !== null)
        pairs.push(`${encode(name, name)}=${encode(name, value)}`);
    }
  }
  const joined = pathname
    ? `${base.pathname.replace(/\/$/, '')}/${pathname.replace(/^\//, '')}`
    : base.pathname;
  const queryString = pairs.filter(Boolean).join('&');
  return new URL(base.origin + joined + (queryString && `?${queryString}`));
}

/** Where a `Location` or `Link` header leads, unless that is another origin. */
export function sameOrigin(reference: string, from: URL): URL | undefined {
  const url = URL.canParse(reference, from.href)
    ? new URL(reference, from)
    : undefined;
  return url?.origin === from.origin && url.protocol === from.protocol
    ? url
    : undefined;
}

function encode(name: string, value: ParamValue): string {
  if (types.isDate(value) && !Number.isNaN(value.getTime()))
    return encodeURIComponent(value.toISOString());
  const text =
    typeof value === 'object' || Number.isNaN(value)
      ? undefined
      : String(value);
  if (!text?.isWellFormed())
    throw new Error(
      `the parameter ${name} is no number, date or well-formed text`,
    );
  return encodeURIComponent(text);
}
