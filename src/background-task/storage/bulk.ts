import type { NewJob } from './envelope.js';

/** How many tasks one statement or one pass of a loop takes. */
export const PAGE_SIZE = 500;
const MAX_CHARACTERS = 4_000_000;

/** Splits items, in order, into pages that share a queue and fit into one statement. */
export function toPages<T extends { queue: string }>(
  items: readonly T[],
  sizeOf: (item: T) => number = () => 0,
): [queue: string, page: T[]][] {
  const pages: [string, T[]][] = [];
  const open = new Map<string, { items: T[]; size: number }>();
  for (const item of items) {
    let page = open.get(item.queue);
    if (
      !page ||
      page.items.length >= PAGE_SIZE ||
      page.size >= MAX_CHARACTERS
    ) {
      open.set(item.queue, (page = { items: [], size: 0 }));
      pages.push([item.queue, page.items]);
    }
    page.items.push(item);
    page.size += sizeOf(item);
  }
  return pages;
}

export function sizeOfJob({ data }: NewJob): number {
  return data.payload.length;
}

export function idsOf(items: readonly { id: string }[]): string[] {
  return items.map(({ id }) => id);
}

/** The distinct values that are set. */
export function distinct<T>(values: (T | undefined)[]): T[] {
  return [...new Set(values)].filter((value) => value !== undefined);
}
