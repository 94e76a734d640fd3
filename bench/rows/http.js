import assert from 'node:assert/strict';
import { interleave } from '../harness/lab.js';

const client = {
  name: 'http-client',
  figures: [
    {
      key: 'rate',
      title: 'Typed client, small JSON GET, 32 at a time',
      unit: 'calls/s',
      atLeast: 3,
    },
  ],
  note: 'Only the starter validates replies, payloads and request bodies, and checks an API key.',
  async start(lab) {
    const count = lab.count(8000);
    const upstream = await lab.process('servers/upstream');
    const env = { UPSTREAM_URL: await upstream.url() };
    const contenders = {
      starter: await lab.app('starter/client', env),
      HttpService: await lab.app('stock/client', env),
      got: await lab.process('peers/got', env),
      fetch: await lab.process('peers/fetch', env),
      undici: await lab.process('peers/undici', env),
    };
    return interleave(contenders, async (app) => {
      await upstream.reset();
      const rate = await lab.profiled(app, () => app.get(count));
      assert.equal(await upstream.served(), count);
      return { rate };
    });
  },
};

const post = {
  name: 'post-202',
  figures: [
    {
      key: 'rate',
      title: 'POST that answers 202, 64 at a time, PostgreSQL',
      unit: 'requests/s',
      atLeast: 1.5,
    },
  ],
  note: client.note,
  async start(lab) {
    const count = lab.count(8000);
    const poster = await lab.process('servers/poster');
    const contenders = {
      starter: await lab.app('starter/tasks', { ROLE: 'api' }),
      'plain controller': await lab.app('stock/tasks', { ROLE: 'api' }),
    };
    return interleave(contenders, async (app) => {
      await app.store.reset();
      const rate = await lab.profiled(app, () =>
        poster.post(app.url, count, 64),
      );
      assert.equal(await app.queued(), count);
      return { rate };
    });
  },
};

export const httpRows = [client, post];
