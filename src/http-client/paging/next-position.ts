import { parseKeeping } from '../reply/json.js';
import { invalidReply, parseBody } from '../reply/read-reply.js';
import { resolveHeaderUrl, resolveUrl } from '../request/url.js';
import type { FetchedPage } from './fetch-page.js';
import { nextLink } from './link-header.js';
import type { PagePosition, Paging } from './paging.types.js';
import { valueAt } from './value-at.js';

/** The ways of paging in which each page says where the next one is. */
type Pointing = Exclude<Paging, { page: string } | { skip: string }>;

/** Where `page` says that the next one is, or `undefined` if it is the last. */
export function pointedTo(
  by: Pointing,
  page: FetchedPage<unknown>,
): PagePosition | undefined {
  const { request, response } = page;
  const answered = response.url ?? request.url;
  if (by === 'link') {
    const target = nextLink(response.headers.link);
    return target === undefined
      ? undefined
      : (resolveHeaderUrl(target, answered)?.href ?? target);
  }
  if ('cursor' in by) return positionAt(by.next, page);
  const target = positionAt(by.nextUrl, page);
  return target === undefined
    ? undefined
    : (resolveUrl(String(target), answered)?.href ?? target);
}

function positionAt(
  path: string,
  { request, response, body }: FetchedPage<unknown>,
): PagePosition | undefined {
  const value = valueAt(body, path) ?? '';
  if (value === '' || value === false) return undefined;
  if (typeof value === 'string') return value;
  if (typeof value !== 'number')
    throw invalidReply(request, response, `${path} is no text or number`);
  // A number such as a time in nanoseconds can have more digits than parsing has kept.
  const text = String(parseBody(request, response, 'text'));
  const exact = valueAt(
    parseKeeping(text, (token) => String(Number(token)) !== token),
    path,
  );
  return typeof exact === 'string' ? exact : value;
}
