import { parseKeeping } from '../reply/json.js';
import { invalidReply, parseBody } from '../reply/read-reply.js';
import { resolveHeaderUrl, resolveUrl } from '../request/url.js';
import type { FetchedPage } from './fetch-page.js';
import { nextLink } from './link-header.js';
import type { PagePosition, Paging } from './paging.types.js';
import { parentOf, valueAt } from './value-at.js';

/** The ways of paging in which each page says where the next one is. */
type Pointing<Item> = Exclude<
  Paging<Item>,
  { page: string } | { skip: string }
>;

const SAYS_MORE = /^has_?(more|next(_?page)?)$/i;

/** Where `page` says that the next one is, or `undefined` if it is the last. */
export function pointedTo<Item>(
  by: Pointing<Item>,
  page: FetchedPage<Item>,
): PagePosition | undefined {
  const { request, response } = page;
  const answered = response.url ?? request.url;
  if (by === 'link') {
    const target = nextLink(response.headers.link);
    return target === undefined
      ? undefined
      : (resolveHeaderUrl(target, answered)?.href ?? target);
  }
  if ('cursor' in by)
    return typeof by.next === 'string'
      ? positionAt(by.next, page)
      : toPosition(by.next(page.body, page.items), 'its cursor', page);
  const target = positionAt(by.nextUrl, page);
  return target === undefined
    ? undefined
    : (resolveUrl(String(target), answered)?.href ?? target);
}

function positionAt(
  path: string,
  page: FetchedPage<unknown>,
): PagePosition | undefined {
  const { request, response, body } = page;
  const value = valueAt(body, path);
  if (!value && value !== 0) checkIsLast(path, page);
  if (typeof value !== 'number') return toPosition(value, path, page);
  // A number such as a time in nanoseconds can have more digits than parsing has kept.
  const text = String(parseBody(request, response, 'text'));
  const exact = valueAt(
    parseKeeping(text, (token) => String(Number(token)) !== token),
    path,
  );
  return typeof exact === 'string' ? exact : value;
}

function toPosition(
  value: unknown,
  name: string,
  { request, response }: FetchedPage<unknown>,
): PagePosition | undefined {
  if (!value && value !== 0) return undefined;
  if (typeof value === 'string' || typeof value === 'number') return value;
  throw invalidReply(request, response, `${name} is no text or number`);
}

/**
 * Called for a page that has no position at `path`. Many APIs mark their last page that way, but a
 * wrong `path` looks the same. So this throws if the path cannot exist in such a body, or if the
 * page says that more follows.
 */
function checkIsLast(
  path: string,
  { request, response, body }: FetchedPage<unknown>,
): void {
  if (body === undefined || body === null) return; // a 204, or no list at all
  const parent = parentOf(body, path);
  if (!parent && valueAt(body, path) === undefined)
    throw invalidReply(
      request,
      response,
      `the path ${path} cannot be read in it. For a cursor that is part of an item, give next a function`,
    );
  const more = [parent ?? {}, body]
    .flatMap((fields) => Object.entries(fields))
    .find(([name, value]) => value === true && SAYS_MORE.test(name));
  if (more)
    throw invalidReply(
      request,
      response,
      `it says ${more[0]}, but has nothing at the path ${path}`,
    );
}
