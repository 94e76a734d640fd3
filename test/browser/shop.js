// Starts shop-main.js with its upstream, and a browser on its console.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { eventually } from '../../dist/testing/eventually.js';
import { ADMIN_KEY, createFleet, openPage } from './support.js';

/** A server on loopback until the test `t` ends. Resolves with its URL. */
export async function listen(t, handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  server.keepAliveTimeout = 0; // or a call may meet a closing connection, and fail another way
  await once(server, 'listening');
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

export const orders = (count, more) =>
  Array.from({ length: count }, (_, index) => ({
    orderId: 1000 + index,
    ...more,
  }));

/** The browser answers a Basic prompt with the admin's key. `faults` also gathers what the policy blocks. */
export async function openShop(t, { backend, env } = {}) {
  const warehouse = { down: false };
  const upstream = await listen(t, ({ url }, response) => {
    const down = warehouse.down && url.startsWith('/reservations');
    response.writeHead(down ? 503 : 200, {
      'Content-Type': 'application/json',
    });
    response.end('{}');
  });
  const fleet = await createFleet(t, 'test/browser/shop-main.js', {
    backend,
    env: { UPSTREAM: upstream, ...env },
  });
  const app = await fleet.start();
  const { page, faults } = await openPage(t, ADMIN_KEY);
  await page.setViewportSize({ width: 1280, height: 900 });
  page.on('console', (message) => {
    if (/Content.Security.Policy/i.test(message.text()))
      faults.push(message.text());
  });

  async function call(path, body) {
    const response = await fetch(app.url + path, {
      method: body ? 'POST' : 'GET',
      headers: { 'X-API-Key': ADMIN_KEY, 'Content-Type': 'application/json' },
      body: body && JSON.stringify(body),
    });
    const answer = await response.json();
    assert(response.ok, answer.detail);
    return answer;
  }

  return {
    app,
    fleet,
    warehouse,
    page,
    faults,
    call,
    enqueue: (name, payloads, more) =>
      call('/shop', { name, payloads, ...more }),
    open: (route = '/') => page.goto(`${app.url}/admin#${route}`),
    button: (name) => page.getByRole('button', { name, exact: true }),
    card: (name) => page.getByRole('region', { name }),
    /** Waits until `filter` matches so many tasks. */
    total: (filter, count) =>
      eventually(async () => {
        const { metadata } = await call(`/v1/tasks?${filter}`);
        assert.equal(metadata.total, count, filter);
      }, 60_000),
  };
}
