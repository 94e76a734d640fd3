import type { Model, RequestOptions } from '../call.types.js';

/** A page number, an offset, a cursor or the URL of a link, as the way of paging has it. */
export type PagePosition = string | number;

/** How to get from one page to the next. `page`, `skip` and `cursor` name a query parameter. */
export type Paging =
  | 'link'
  | { /** The path of the next page's URL in the body. */ nextUrl: string }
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
  /** The class or schema of one item. */
  response: Model<Item>;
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
