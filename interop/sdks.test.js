// Vendors' own SDKs on `http.fetch`. Each is pointed at a server on loopback.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { describe, it } from 'node:test';
import { Octokit } from 'octokit';
import OpenAI, { toFile } from 'openai';
import createClient from 'openapi-fetch';
import Stripe from 'stripe';
import { hintsOf } from '../dist/common/index.js';
import { Cancellation, withAmbient } from '../dist/scope/index.js';
import { stripeSdk } from './stripe-sdk.js';
import { client, json, scripted } from './support.js';

const resilience = { retry: { delayMs: 1 } };

async function start(options, ...answers) {
  const upstream = await scripted(...answers);
  return {
    ...upstream,
    http: await client(upstream.url, { resilience, ...options }),
  };
}

const SDKS = {
  openai: ({ url, http }) =>
    new OpenAI({
      baseURL: url,
      apiKey: 'placeholder',
      fetch: http.fetch,
      maxRetries: 0,
    }),
  stripe: ({ url, http }) =>
    stripeSdk(url, { httpClient: Stripe.createFetchHttpClient(http.fetch) }),
  octokit: ({ url, http }) =>
    new Octokit({
      baseUrl: url,
      request: { fetch: http.fetch },
      retry: { enabled: false },
      throttle: { enabled: false },
    }),
  openapiFetch: ({ url, http }) =>
    createClient({ baseUrl: url, fetch: http.fetch }),
};

void describe('openai', () => {
  const chat = { model: 'm', messages: [], stream: true };
  const delta = (content) =>
    `data: ${JSON.stringify({ choices: [{ delta: { content } }] })}\n\n`;
  const open = (out) =>
    out
      .writeHead(200, { 'content-type': 'text/event-stream' })
      .write(delta('one'));

  void it("streams piece by piece, with the client's token", async () => {
    const upstream = await start({ auth: { bearer: 'real' } }, open);
    const pieces = [];
    for await (const { choices } of await SDKS.openai(
      upstream,
    ).chat.completions.create(chat)) {
      // The rest is sent only once the first piece has arrived.
      if (pieces.push(choices[0].delta.content) === 1)
        upstream.requests[0].out.end(`${delta('two')}data: [DONE]\n\n`);
    }
    assert.deepEqual(pieces, ['one', 'two']);
    assert.equal(upstream.requests[0].headers.authorization, 'Bearer real');
  });

  for (const how of ['leaving the loop', 'a signal'])
    void it(`closes the connection on ${how}`, async () => {
      const upstream = await start({}, open);
      const abort = new AbortController();
      const stream = await SDKS.openai(upstream).chat.completions.create(chat, {
        signal: abort.signal,
      });
      const closed = once(upstream.requests[0].out, 'close');
      for await (const _ of stream) {
        if (how !== 'a signal') break;
        abort.abort();
      }
      await closed;
      assert.equal(upstream.requests[0].out.writableEnded, false);
    });

  void it('uploads a file, and makes its own error from a status', async () => {
    const upstream = await start(
      {},
      json({ error: { message: 'Too large' } }, 400),
    );
    const file = await toFile(Buffer.from('the content'), 'a.jsonl');
    await assert.rejects(
      SDKS.openai(upstream).files.create({ file, purpose: 'batch' }),
      (error) =>
        error instanceof OpenAI.BadRequestError &&
        /Too large/.test(error.message),
    );
    assert.match(upstream.requests[0].body, /filename="a.jsonl".*the content/s);
  });
});

void describe('stripe', () => {
  void it('has a write retried with one key, past a lost reply and a 409', async () => {
    const upstream = await start(
      {},
      (out) => out.destroy(),
      json({ error: { code: 'idempotency_key_in_use' } }, 409),
      json({ id: 'cus_1' }),
    );
    const { id } = await SDKS.stripe(upstream).customers.create(
      { name: 'Zoë' },
      { idempotencyKey: 'k' },
    );
    assert.equal(id, 'cus_1');
    assert.deepEqual(
      upstream.requests.map(
        ({ headers, body }) => `${headers['idempotency-key']} ${body}`,
      ),
      Array(3).fill('k name=Zo%C3%AB'),
    );
  });

  void it('makes its own error from a status, and gives up at its own timeout', async () => {
    const upstream = await start(
      {},
      json({ error: { type: 'card_error', code: 'card_declined' } }, 402),
      () => {},
    );
    const { charges } = SDKS.stripe(upstream);
    await assert.rejects(charges.create({ amount: 1 }), {
      type: 'StripeCardError',
      code: 'card_declined',
    });
    await assert.rejects(
      charges.create({ amount: 1 }, { timeout: 200 }),
      /timeout/,
    );
  });
});

void describe('octokit', () => {
  void it('pages, past a secondary rate limit and a redirect', async () => {
    const upstream = await start(
      {},
      json({}, 403, { 'retry-after': '1' }),
      json({}, 301, { location: '/repositories/1/issues' }),
      (out) =>
        json([{ id: 1 }], 200, { link: `<${upstream.url}/next>; rel="next"` })(
          out,
        ),
      json([{ id: 2 }]),
    );
    const issues = await SDKS.octokit(upstream).paginate(
      'GET /repos/{owner}/{repo}/issues',
      { owner: 'a', repo: 'b' },
    );
    assert.deepEqual(issues, [{ id: 1 }, { id: 2 }]);
  });

  void it('makes its own error from a status, and passes an abort on', async () => {
    const abort = new AbortController();
    const octokit = SDKS.octokit(
      await start({}, json({ message: 'Gone fishing' }, 404), () =>
        abort.abort(),
      ),
    );
    await assert.rejects(octokit.request('GET /user'), {
      status: 404,
      message: 'Gone fishing',
    });
    await assert.rejects(
      octokit.request('GET /user', { request: { signal: abort.signal } }),
      { name: 'AbortError' },
    );
  });
});

void describe('openapi-fetch', () => {
  void it('has the body of its Request retried, with a length', async () => {
    const upstream = await start({}, json({}, 503), json({ id: 1 }));
    const { data } = await SDKS.openapiFetch(upstream).PUT('/notes/{id}', {
      params: { path: { id: 1 } },
      body: { a: 1 },
    });
    assert.deepEqual(data, { id: 1 });
    assert.deepEqual(
      upstream.requests.map(
        ({ headers, body }) => `${headers['content-length']} ${body}`,
      ),
      Array(2).fill('7 {"a":1}'),
    );
  });

  void it('streams a reply until its signal aborts', async () => {
    const abort = new AbortController();
    const api = SDKS.openapiFetch(await start({}, (out) => out.write('start')));
    const { data } = await api.GET('/log', {
      parseAs: 'stream',
      signal: abort.signal,
    });
    const reader = data.getReader();
    assert.equal(Buffer.from((await reader.read()).value).toString(), 'start');
    abort.abort();
    await assert.rejects(reader.read(), { name: 'AbortError' });
  });
});

void describe("a task can tell from each SDK's error that its call was not sent", () => {
  const calls = {
    openai: (sdk) => sdk.models.list(),
    stripe: (sdk) => sdk.balance.retrieve(),
    octokit: (sdk) => sdk.request('GET /user'),
    openapiFetch: (sdk) => sdk.GET('/'),
  };
  for (const [name, call] of Object.entries(calls)) {
    const hintsFrom = (upstream) =>
      call(SDKS[name](upstream)).then(assert.fail, hintsOf);

    void it(`${name}, after a 429`, async () => {
      const upstream = await start({}, json({}, 429, { 'retry-after': '600' }));
      await upstream.http.fetch(upstream.url);
      const { unsent, retryAfterMs } = await hintsFrom(upstream);
      assert.deepEqual([unsent, retryAfterMs > 500_000], [true, true]);
    });

    void it(`${name}, when its deadline passes in the queue`, async () => {
      const upstream = await start(
        { resilience: { concurrency: { max: 1 }, deadlineMs: 50 } },
        () => {},
      );
      void upstream.http
        .get('/', { resilience: { deadlineMs: 60_000 } })
        .catch(() => {});
      assert.equal((await hintsFrom(upstream)).unsent, true);
    });
  }
});

void describe("one SDK for many tenants sends each call with its own tenant's token", () => {
  const calls = {
    openai: (sdk, id) => sdk.models.retrieve(id),
    stripe: (sdk, id) => sdk.customers.retrieve(id),
    octokit: (sdk, id) => sdk.request(`GET /users/${id}`),
    openapiFetch: (sdk, id) => sdk.GET(`/users/${id}`),
  };
  const tenants = ['a', 'b', 'c', 'd', 'e', 'f'];
  const options = {
    partition: (caller) => caller.tenant,
    auth: {
      bearer: { getToken: async ({ partition }) => ({ token: partition }) },
    },
  };
  for (const [name, call] of Object.entries(calls))
    void it(name, async () => {
      const upstream = await start(options, json({}));
      const sdk = SDKS[name](upstream);
      await Promise.all(
        tenants.map((tenant) => {
          const scope = {
            caller: { tenant, roles: [] },
            cancellation: new Cancellation(),
          };
          return withAmbient({ scope }, () => call(sdk, tenant));
        }),
      );
      assert.deepEqual(
        upstream.requests
          .map(({ url, headers }) => `${url.at(-1)} ${headers.authorization}`)
          .sort((a, b) => a.localeCompare(b)),
        tenants.map((tenant) => `${tenant} Bearer ${tenant}`),
      );
    });
});
