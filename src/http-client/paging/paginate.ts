import { createHash } from 'node:crypto';
import type { Pipeline } from '../pipeline.js';
import { invalidReply } from '../reply/read-reply.js';
import { fetchPage, type FetchedPage, type PagingRun } from './fetch-page.js';
import { itemsBefore } from './items-before.js';
import { pointedTo } from './next-position.js';
import type { HttpPage, PagePosition, PageOptions } from './paging.types.js';
import { valueAt } from './value-at.js';

/** Fetches each page only when the one before has been taken. Empty pages are not yielded. */
export async function* paginate<Item>(
  pipeline: Pipeline,
  path: string,
  options: PageOptions<Item>,
): AsyncGenerator<HttpPage<Item>> {
  const { by = 'link', maxPages = 100_000, from } = options;
  const isCounted = by !== 'link' && ('page' in by || 'skip' in by);
  const first = isCounted ? ('skip' in by ? 0 : (by.first ?? 1)) : undefined;
  const run: PagingRun = { hasHadItems: false };
  const fetchAt = (at?: PagePosition): Promise<FetchedPage<Item>> =>
    fetchPage(pipeline, path, options, at, run);
  const visited = new Set<string>();
  let position = from ?? first;
  /** How many items the list has had so far, including those before `from`. */
  let reached = 0;

  for (let pages = 1; ; pages++) {
    const page = await fetchAt(position);
    const { items, total } = page;
    const refuse = (why: string): Error =>
      invalidReply(page.request, page.response, why);
    if (isCounted && pages === 1) {
      const behind = Number(position) - Number(first);
      reached =
        'skip' in by
          ? behind
          : await itemsBefore(behind, page, options.query, () =>
              fetchAt(first),
            );
    }
    reached += items.length;
    run.hasHadItems ||= items.length > 0;

    let next: PagePosition | undefined;
    if (!isCounted) next = pointedTo(by, page);
    // A short page is not taken for the last, since an upstream may cap the page size.
    else if (items.length > 0 && reached < (total ?? Infinity))
      next = 'skip' in by ? reached : Number(position) + 1;

    if (
      !isCounted &&
      position === undefined &&
      next === undefined &&
      reached < (total ?? 0)
    )
      throw refuse(
        `it has ${reached} of ${total} items and names no next page. Check the option by`,
      );
    const marks = [
      digest(['at', position]),
      ...(items.length > 0 ? [digest(valueAt(page.body, options.items))] : []),
    ];
    if (marks.some((mark) => visited.has(mark)))
      throw refuse('it repeats an earlier page');
    for (const mark of marks) visited.add(mark);
    if (items.length > 0) yield { items, total, next };
    if (next === undefined) return;
    if (pages >= maxPages)
      throw refuse(`it has over ${maxPages} pages (maxPages)`);
    position = next;
  }
}

function digest(value: unknown): string {
  return createHash('sha256')
    .update(JSON.stringify(value))
    .digest('base64')
    .slice(0, 22);
}
