import type { RequestOptions } from '../call.types.js';
import { isGiven, pairsOf, pathValue } from './fields.js';

const LEAVES_BASE = /^([a-z][a-z\d+.-]*:|\/\/)|[\\#\p{Cc}]/iu;
const DOT_SEGMENT = /(^|\/)(\.|%2e){1,2} *(\/|$)/i;

export function isHttpUrl(text: string): boolean {
  return URL.canParse(text) && /^https?:/i.test(text);
}

/**
 * The path as logs may show it: without its query, or a placeholder if the path is invalid, as an
 * absolute URL is.
 */
export function routeOf(path: string): string {
  return LEAVES_BASE.test(path)
    ? '(invalid path)'
    : path.split('?', 1)[0] || '/';
}

/** The URL of a call. It is always under `base`, whatever the parameters hold. */
export function buildUrl(
  base: URL,
  path: string,
  { params, query, styles }: RequestOptions,
): URL {
  if (LEAVES_BASE.test(path)) {
    throw new Error(
      'the path must be relative to baseUrl, without "\\", "#" or control characters',
    );
  }
  const [pathname, ...search] = path
    .replace(/\{([^{}]+)\}/g, (_match, name: string) => {
      const value = params?.[name];
      const text = isGiven(value) && pathValue(name, value, styles?.[name]);
      if (text) return text;
      throw new Error(`the path parameter ${name} is missing or empty`);
    })
    .split('?');
  // No encoding helps here: servers resolve "%2E%2E" as they do "..".
  if (DOT_SEGMENT.test(pathname))
    throw new Error('a path segment or parameter is "." or ".."');

  const pairs = [base.search.slice(1), search.join('?')];
  if (query) pairs.push(...pairsOf(query, styles));
  const joined = pathname
    ? `${base.pathname.replace(/\/$/, '')}/${pathname.replace(/^\//, '')}`
    : base.pathname;
  const queryString = pairs.filter(Boolean).join('&');
  return new URL(base.origin + joined + (queryString && `?${queryString}`));
}

/** Where a `Location` or `Link` header leads. Servers often write UTF-8 there without encoding it. */
export function resolveHeaderUrl(
  reference: string,
  from: URL,
): URL | undefined {
  return resolveUrl(
    reference.replace(
      /[\x80-\xff]/g,
      (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`,
    ),
    from,
  );
}

/** `undefined` unless `reference` leads to an HTTP URL. */
export function resolveUrl(reference: string, from: URL): URL | undefined {
  const url = URL.canParse(reference, from.href)
    ? new URL(reference, from)
    : undefined;
  return /^https?:$/.test(url?.protocol ?? '') ? url : undefined;
}
