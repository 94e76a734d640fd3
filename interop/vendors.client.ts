// Paging, validation and mistakes, checked against the published contracts of Stripe and GitHub.
import type { paths as GitHub } from '@octokit/openapi-types';
import { z } from 'zod';
import type { HttpClient } from '../dist/http-client/index.js';
import type { paths as Stripe } from './generated/stripe.js';

const repository = { owner: 'octo', repo: 'hello' };
const headers = {
  'content-type': 'application/x-www-form-urlencoded',
} as const;

export async function* customerIds(http: HttpClient): AsyncIterable<string> {
  const pages = http.typed<Stripe>().paginate('/v1/customers', {
    query: { limit: 2 },
    items: 'data',
    by: {
      cursor: 'starting_after',
      next: (page) => page.has_more && page.data.at(-1)?.id,
    },
  });
  for await (const { items } of pages) yield* items.map(({ id }) => id);
}

export async function* issueTitles(http: HttpClient): AsyncIterable<string> {
  const pages = http.typed<GitHub>().paginate('/repos/{owner}/{repo}/issues', {
    params: repository,
    query: { state: 'open' },
  });
  for await (const { items } of pages) yield* items.map(({ title }) => title);
}

export async function createdAt(http: HttpClient): Promise<Date> {
  const { created_at } = await http
    .typed<GitHub>()
    .get('/repos/{owner}/{repo}', {
      params: repository,
      response: z.object({ created_at: z.coerce.date() }),
    });
  return created_at;
}

export async function openIssue(
  http: HttpClient,
  title: string,
): Promise<number> {
  const { number } = await http
    .typed<GitHub>()
    .post('/repos/{owner}/{repo}/issues', {
      params: repository,
      body: { title, labels: ['bug'] },
    });
  return number;
}

/** Never called. */
export async function mistakes(
  http: HttpClient,
  error: unknown,
): Promise<unknown> {
  const [stripe, github] = [http.typed<Stripe>(), http.typed<GitHub>()];
  // @ts-expect-error: that is another operation's parameter
  await stripe.get('/v1/charges/{charge}', { params: { customer: 'a' } });
  // @ts-expect-error: the parameter is missing
  await stripe.get('/v1/charges/{charge}');
  // @ts-expect-error: no such status
  await stripe.get('/v1/invoices', { query: { status: 'late' } });
  // @ts-expect-error: no such query parameter
  await stripe.get('/v1/invoices', { query: { limit: 1, sort: 'id' } });
  // @ts-expect-error: the currency is missing
  await stripe.post('/v1/payment_intents', { headers, body: { amount: 1 } });
  await stripe.post('/v1/customers', {
    headers,
    // @ts-expect-error: a misspelt field
    body: { name: 'a', emial: 'a' },
  });
  // @ts-expect-error: without its label, the form would go out as JSON
  await stripe.post('/v1/customers', { body: { name: 'a' } });
  // @ts-expect-error: the page has no such list
  stripe.paginate('/v1/customers', { items: 'customers' });
  // @ts-expect-error: the page is no array, so the list must be named
  stripe.paginate('/v1/customers');
  for await (const { items } of stripe.paginate('/v1/customers', {
    items: 'data',
  }))
    // @ts-expect-error: a customer has no such field
    if (items[0].amount) break;
  await github.post('/repos/{owner}/{repo}/issues', {
    params: repository,
    // @ts-expect-error: the title is missing
    body: {},
  });
  // @ts-expect-error: the parameters are missing
  github.paginate('/repos/{owner}/{repo}/issues');
  const found = github.paginate('/search/issues', {
    query: { q: 'a' },
    items: 'items',
    response: z.object({ id: z.number() }),
  });
  // @ts-expect-error: the schema decides what an item is
  for await (const { items } of found) if (items[0].title) break;
  if (stripe.isError(error, 'post', '/v1/refunds'))
    return error.json.error.code;
}
