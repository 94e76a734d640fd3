import type { Query } from '../call.types.js';
import type { FetchedPage } from './fetch-page.js';

/**
 * How many items lie on the `pages` before the one that a run resumes with, so that it knows when
 * it has reached the total. Mostly they are as long as that page. But a short last page looks like a
 * full one of a longer list, and unless `query` asks for just that size, only the first page can tell.
 */
export async function itemsBefore(
  pages: number,
  { items: { length }, total }: FetchedPage<unknown>,
  query: Query | undefined,
  fetchFirst: () => Promise<FetchedPage<unknown>>,
): Promise<number> {
  if (pages === 0 || total === undefined || length === 0) return 0;
  const mayBeShort =
    (total - length) % pages === 0 && total > (pages + 1) * length;
  const isAskedFor = Object.values(query ?? {}).some(
    (value) => Number(value) === length,
  );
  return (
    pages *
    (mayBeShort && !isAskedFor ? (await fetchFirst()).items.length : length)
  );
}
