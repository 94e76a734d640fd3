import type { NewJob } from './envelope.js';

/** The most tasks in one statement, or in one pass of a loop. */
export const PAGE_SIZE = 500;
/** A page is closed once its payloads or results have reached this size. */
export const PAGE_BYTES = 4_000_000;

/** Splits items, in order, into pages of at most `maxItems` and about `PAGE_BYTES`. */
export function toPages<T>(
  items: readonly T[],
  sizeOf: (item: T) => number = () => 0,
  maxItems = PAGE_SIZE,
): T[][] {
  const pages: T[][] = [];
  let [page, bytes]: [T[], number] = [[], Infinity];
  for (const item of items) {
    if (page.length >= maxItems || bytes >= PAGE_BYTES) {
      [page, bytes] = [[], 0];
      pages.push(page);
    }
    page.push(item);
    bytes += sizeOf(item);
  }
  return pages;
}

/** `toPages` for a statement that takes one queue at a time. */
export function toQueuePages<T extends { queue: string }>(
  items: readonly T[],
  sizeOf?: (item: T) => number,
  maxItems?: number,
): [queue: string, page: T[]][] {
  return distinct(items.map(({ queue }) => queue)).flatMap((queue) =>
    toPages(
      items.filter((item) => item.queue === queue),
      sizeOf,
      maxItems,
    ).map((page): [string, T[]] => [queue, page]),
  );
}

export function sizeOfJob({ data }: NewJob): number {
  return data.payload.length;
}

export function idsOf(items: readonly { id: string }[]): string[] {
  return items.map(({ id }) => id);
}

/** The distinct values, without `undefined`. */
export function distinct<T>(values: (T | undefined)[]): T[] {
  return [...new Set(values)].filter((value) => value !== undefined);
}
