import type { HttpRequest, HttpResponse } from '../http-handler.js';
import type { Pipeline } from '../pipeline.js';
import { checkShape } from '../reply/check-shape.js';
import { invalidReply, parseBody } from '../reply/read-reply.js';
import { createRequest } from '../request/create-request.js';
import { resolveUrl } from '../request/url.js';
import { itemsIn } from './page-items.js';
import type { PagePosition, PageOptions, Paging } from './paging.types.js';
import { valueAt } from './value-at.js';

export interface FetchedPage<Item> {
  request: HttpRequest;
  response: HttpResponse;
  body: unknown;
  items: Item[];
  total?: number;
}

const NO_REPLY = { status: 200, headers: {}, body: Buffer.alloc(0) };

/** What the pages of one list share. */
export interface PagingRun {
  /** Whether an earlier page had items, which shows that the path `options.items` is right. */
  hasHadItems: boolean;
  /** The partition of the first page that was fetched. */
  owner?: { partition?: string };
}

/** The page at `position`, or the first one without it. */
export async function fetchPage<Item>(
  pipeline: Pipeline,
  path: string,
  options: PageOptions<Item>,
  position: PagePosition | undefined,
  run: PagingRun,
): Promise<FetchedPage<Item>> {
  const parameter = parameterOf(options.by ?? 'link');
  const query =
    parameter && position !== undefined
      ? { ...options.query, [parameter]: position }
      : options.query;
  const request = createRequest(
    pipeline.settings,
    'GET',
    path,
    { ...options, query, partition: run.owner?.partition ?? options.partition },
    'json',
  );
  // A generator runs in the context of whoever asks for its next page. Keep the first page's
  // partition, so that one tenant's list cannot continue with another tenant's token.
  run.owner ??= { partition: request.call.partition };
  request.call.partition = run.owner.partition;
  if (!parameter && position !== undefined) {
    const url = resolveUrl(String(position), request.url);
    if (url?.origin !== request.url.origin)
      throw invalidReply(
        request,
        NO_REPLY,
        'its link to the next page leads to another origin',
      );
    request.url = url;
  }
  const response = await pipeline.send(request, options.signal);
  const body = parseBody(request, response, 'json');
  // Some lists end with 204 and not with an empty page.
  const plain =
    response.status === 204
      ? []
      : itemsIn(body, options.items, run.hasHadItems);
  if (!Array.isArray(plain)) {
    const where = options.items
      ? `at the path ${options.items}`
      : 'as its body';
    throw invalidReply(
      request,
      response,
      `expected an array ${where}. Check the option items`,
    );
  }
  const shape = options.response && ([options.response] as const);
  const items = (await checkShape(request, response, plain, shape)) as Item[];
  const count = options.total
    ? valueAt(body, options.total)
    : response.headers['x-total-count'];
  const total = /^\d+$/.test(String(count)) ? Number(count) : undefined;
  return { request, response, body, items, total };
}

/** The query parameter that carries the page's position. `undefined` if the position is a URL. */
function parameterOf<Item>(by: Paging<Item>): string | undefined {
  if (by === 'link' || 'nextUrl' in by) return undefined;
  return 'page' in by ? by.page : 'skip' in by ? by.skip : by.cursor;
}
