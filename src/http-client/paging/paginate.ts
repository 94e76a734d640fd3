import type { Type } from '@nestjs/common';
import { createHash } from 'node:crypto';
import type { RequestOptions } from './call.types.js';
import type { HttpHeaders } from './message.types.js';
import type { Pipeline } from './pipeline.js';
import { checkShape, invalidReply, parseBody } from './reply/read-reply.js';
import { createRequest } from './request/create-request.js';
import { sameOrigin } from './request/url.js';

/** A page number, an offset, a cursor or the URL of a link, as the way of paging has it. */
export type PagePosition = string | number;

/** How to get from one page to the next. `page`, `skip` and `cursor` name a query parameter. */
export type Paging =
  | 'link'
  | { page: string; /** 1 by default. */ first?: number }
  | { skip: string }
  | {
      cursor: string;
      /** The path of the next cursor in the body. */ next: string;
    };

export interface PaginateOptions<Item> extends Omit<
  RequestOptions,
  'body' | 'idempotencyKey'
> {
  /** The class of one item. */
  response: Type<Item>;
  /** By default, the `Link` header's `rel="next"`. The page size goes in `query`. */
  by?: Paging;
  /** The path of the items in the body, such as `data.items`. By default the body is the array. */
  items?: string;
  /** The path of the total in the body. By default it is the `X-Total-Count` header. */
  total?: string;
  /** Resumes at the `next` of an earlier page. */
  from?: PagePosition;
  /** 100,000 by default. More is an error. */
  maxPages?: number;
}

export interface HttpPage<Item> {
  items: Item[];
  total?: number;
  /** Where the next page is, unless this is known to be the last. */
  next?: PagePosition;
}

/** Fetches each page only when the one before has been taken. Empty pages are not yielded. */
export async function* paginate<Item extends object>(
  pipeline: Pipeline,
  path: string,
  options: PaginateOptions<Item>,
): AsyncGenerator<HttpPage<Item>> {
  const { by = 'link', maxPages = 100_000, from } = options;
  const visited = new Set<string>();
  let position = from ?? firstPosition(by);
  let count = 0;

  for (let pages = 1; ; pages++) {
    const query =
      by === 'link'
        ? options.query
        : { ...options.query, [parameterOf(by)]: position };
    const request = createRequest(
      pipeline.settings,
      'GET',
      path,
      { ...options, query },
      'json',
    );
    if (by === 'link' && position !== undefined) {
      const url = sameOrigin(String(position), request.url);
      if (!url)
        throw invalidReply(
          request,
          EMPTY,
          'its Link header leads to another origin',
        );
      request.url = url;
    }
    const response = await pipeline.send(request, options.signal);
    const body = parseBody(request, response, 'json');
    const plain = valueAt(body, options.items);
    const items = checkShape(request, response, plain, [
      options.response,
    ]) as Item[];
    const total = toCount(
      options.total
        ? valueAt(body, options.total)
        : response.headers['x-total-count'],
    );
    count += items.length;

    let next: PagePosition | undefined;
    if (by === 'link') next = nextLink(response.headers, request.url);
    else if ('cursor' in by) next = toCursor(valueAt(body, by.next));
    else {
      // A short page is not taken for the last, since an upstream may cap the page size.
      const reached = 'skip' in by ? Number(position) + items.length : count;
      const done = items.length === 0 || reached >= (total ?? Infinity);
      next = done ? undefined : 'skip' in by ? reached : Number(position) + 1;
    }

    const marks = [
      digest(['at', position]),
      ...(items.length > 0 ? [digest(plain)] : []),
    ];
    if (marks.some((mark) => visited.has(mark)))
      throw invalidReply(request, response, 'it repeats an earlier page');
    for (const mark of marks) visited.add(mark);
    if (items.length > 0) yield { items, total, next };
    if (next === undefined) return;
    if (pages >= maxPages)
      throw invalidReply(
        request,
        response,
        `it has over ${maxPages} pages (maxPages)`,
      );
    position = next;
  }
}

const EMPTY = { status: 200, headers: {}, body: Buffer.alloc(0) };

function firstPosition(by: Paging): PagePosition | undefined {
  if (by === 'link' || 'cursor' in by) return undefined;
  return 'skip' in by ? 0 : (by.first ?? 1);
}

function parameterOf(by: Exclude<Paging, 'link'>): string {
  return 'page' in by ? by.page : 'skip' in by ? by.skip : by.cursor;
}

/** RFC 8288: `<url>; rel="next"`, among any other links, parameters and relations. */
function nextLink({ link = '' }: HttpHeaders, from: URL): string | undefined {
  for (const [, target, parameters] of link.matchAll(
    /<([^<>]*)>((?:"[^"]*"|[^,"<])*)/g,
  )) {
    const [, quoted, bare] =
      /;\s*rel\s*=\s*(?:"([^"]*)"|([^\s;]+))/i.exec(parameters) ?? [];
    if ((quoted ?? bare ?? '').toLowerCase().split(/\s+/).includes('next')) {
      return sameOrigin(target, from)?.href ?? target;
    }
  }
  return undefined;
}

function valueAt(body: unknown, path?: string): unknown {
  return (path?.split('.') ?? []).reduce(
    (value, key) => Object(value)[key],
    body,
  );
}

function toCount(value: unknown): number | undefined {
  return /^\d+$/.test(String(value)) ? Number(value) : undefined;
}

function toCursor(value: unknown): PagePosition | undefined {
  return typeof value === 'number' || (typeof value === 'string' && value)
    ? value
    : undefined;
}

function digest(value: unknown): string {
  return createHash('sha256')
    .update(JSON.stringify(value))
    .digest('base64')
    .slice(0, 22);
}
