import type { Query } from '../call.types.js';
import type { FetchedPage } from './fetch-page.js';

/**
 * Counts the items on the `pages` that precede the page at which a run resumes, so that the run
 * knows when it has reached the total.
 *
 * Usually each earlier page is as long as the resumed page. But the resumed page may be a short
 * last page. If the total allows that, and `query` does not ask for exactly this page size, the
 * first page is fetched to learn the real size.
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
