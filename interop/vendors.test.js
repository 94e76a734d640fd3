// The calls that the compiler has checked against the contracts of Stripe and GitHub, made for real.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { StripeClient } from './generated/out/stripe.client.js';
import {
  createdAt,
  customerIds,
  issueTitles,
  openIssue,
} from './generated/out/vendors.client.js';
import { stripeSdk } from './stripe-sdk.js';
import { client, json, scripted } from './support.js';

const styles = { '*': 'indexed' };
const NAME = "Zoë O'Neil (A&B) [1+1=2]*!~";

/** Each call of `StripeClient`, and the same call in Stripe's SDK. */
const CALLS = {
  balance: [[], (sdk) => sdk.balance.retrieve()],
  charge: [
    ['ch_1'],
    (sdk) =>
      sdk.charges.retrieve('ch_1', {
        expand: ['customer', 'invoice.subscription'],
      }),
  ],
  invoices: [
    [],
    (sdk) =>
      sdk.invoices.list({
        created: { gte: 1700000000 },
        status: 'open',
        limit: 3,
      }),
  ],
  createCustomer: [
    [NAME],
    (sdk) =>
      sdk.customers.create({
        name: NAME,
        preferred_locales: ['de', 'en'],
        metadata: { 'order id': '7' },
      }),
  ],
  clearDescription: [
    ['cus_1'],
    (sdk) => sdk.customers.update('cus_1', { description: '' }),
  ],
  deleteCustomer: [['cus_1'], (sdk) => sdk.customers.del('cus_1')],
  pay: [
    ['k'],
    (sdk) =>
      sdk.paymentIntents.create(
        {
          amount: 2000,
          currency: 'eur',
          automatic_payment_methods: { enabled: true },
        },
        { idempotencyKey: 'k' },
      ),
  ],
  checkout: [
    [],
    (sdk) =>
      sdk.checkout.sessions.create({
        mode: 'payment',
        success_url: 'https://shop.example/done?id={CHECKOUT_SESSION_ID}',
        line_items: [
          { price: 'price_1', quantity: 2 },
          { price: 'price_2', quantity: 1, tax_rates: ['txr_1', 'txr_2'] },
        ],
        shipping_address_collection: { allowed_countries: ['US', 'CA'] },
      }),
  ],
  subscribe: [
    ['cus_1'],
    (sdk) =>
      sdk.subscriptions.create({
        customer: 'cus_1',
        items: [{ price: 'price_1' }],
        expand: ['latest_invoice'],
      }),
  ],
  refund: [
    ['ch_1'],
    (sdk) => sdk.refunds.create({ charge: 'ch_1', amount: 500 }),
  ],
};

const sent = ({ method, url, body, headers }) => [
  method,
  url,
  body,
  body && headers['content-type'],
];

for (const [name, [values, viaSdk]] of Object.entries(CALLS))
  void it(`sends the same bytes as Stripe's SDK for ${name}`, async () => {
    const { url, requests } = await scripted(json({ data: [] }));
    await new StripeClient(await client(url, { styles }))[name](...values);
    await viaSdk(stripeSdk(url));
    assert.deepEqual(sent(requests[0]), sent(requests[1]));
  });

void it("pages through Stripe's lists with the same requests as its SDK", async () => {
  const pages = [
    json({ object: 'list', data: [{ id: 'a' }, { id: 'b' }], has_more: true }),
    json({ object: 'list', data: [{ id: 'c' }], has_more: false }),
  ];
  const { url, requests } = await scripted(...pages, ...pages);
  const ids = [];
  for await (const id of customerIds(await client(url, { styles })))
    ids.push(id);
  await stripeSdk(url)
    .customers.list({ limit: 2 })
    .autoPagingToArray({ limit: 9 });
  assert.deepEqual(ids, ['a', 'b', 'c']);
  assert.deepEqual(requests.slice(0, 2).map(sent), requests.slice(2).map(sent));
});

void it("writes, pages and validates by GitHub's contract", async () => {
  const { url, requests } = await scripted(
    json({ number: 7 }, 201),
    json([{ title: 'One' }], 200, { link: '<?page=2>; rel="next"' }),
    json([{ title: 'Two' }]),
    json({ created_at: '2011-01-26T19:01:12Z' }),
    json({ created_at: 'never' }),
  );
  const http = await client(url);
  assert.equal(await openIssue(http, 'One'), 7);
  assert.equal(requests[0].body, '{"title":"One","labels":["bug"]}');
  const titles = [];
  for await (const title of issueTitles(http)) titles.push(title);
  assert.deepEqual(titles, ['One', 'Two']);
  assert.equal((await createdAt(http)).getUTCFullYear(), 2011);
  await assert.rejects(createdAt(http), /created_at/);
});
