import type { Model, RequestOptions } from '../call.types.js';

/** A page number, an offset, a cursor or a URL, depending on the option `by`. */
export type PagePosition = string | number;

/**
 * Gives the cursor of the page after this one, or nothing if this is the last. `page` is the parsed
 * body, which is not checked, and `items` are its checked items.
 */
export type NextCursor<Item = unknown, Page = unknown> = (
  page: Page,
  items: Item[],
) => PagePosition | false | null | undefined;

/** How to get from one page to the next. `page`, `skip` and `cursor` name a query parameter. */
export type Paging<Item = unknown, Page = unknown> =
  | 'link'
  | { /** The path of the next page's URL in the body. */ nextUrl: string }
  | { page: string; /** 1 by default. */ first?: number }
  | { skip: string }
  | {
      cursor: string;
      /** The path of the next cursor in the body, or a function that gives it. */
      next: string | NextCursor<Item, Page>;
    };

export interface PaginateOptions<Item, Page = unknown> extends Omit<
  RequestOptions,
  'body' | 'idempotencyKey'
> {
  /** The class or schema of one item. */
  response: Model<Item>;
  /** By default, the `Link` header's `rel="next"`. The page size goes in `query`. */
  by?: Paging<NoInfer<Item>, Page>;
  /** The path of the items in the body, such as `data.items`. By default the body is the array. */
  items?: string;
  /** The path of the total in the body. By default it is the `X-Total-Count` header. */
  total?: string;
  /** Resumes at the `next` of an earlier page. */
  from?: PagePosition;
  /** 100,000 by default. More is an error. */
  maxPages?: number;
}

/** A client that is typed by a contract may leave the items unchecked. */
export type PageOptions<Item> = Omit<PaginateOptions<Item>, 'response'> &
  Partial<Pick<PaginateOptions<Item>, 'response'>>;

export interface HttpPage<Item> {
  items: Item[];
  total?: number;
  /** Where the next page is, unless this is known to be the last. */
  next?: PagePosition;
}
