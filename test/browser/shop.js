// Starts shop-main.js with its upstream, and a browser on its console.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { eventually } from '../../dist/testing/eventually.js';
import { ADMIN_KEY, createFleet, openPage } from './support.js';

/** A server on loopback until the test `t` ends. Resolves with its URL. */
export async function listen(t, handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  server.keepAliveTimeout = 0; // otherwise a call may meet a closing connection, and fail with another error
  await once(server, 'listening');
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

export const MARKUP =
  '<img src=x onerror="document.title=1"><b>Out of paper</b>';
export const IN_AN_HOUR = { options: { delayMs: 3_600_000 } };

/**
 * A reverse proxy that serves `target` under `prefix`, which it strips. It adds only
 * `extraHeaders`, and rewrites no reply. `strays` gathers the requests that it gets outside the prefix.
 */
export async function proxyUnder(t, prefix, target, extraHeaders) {
  const strays = [];
  const origin = await listen(t, (incoming, response) => {
    const { url, method } = incoming;
    const headers = { ...incoming.headers, ...extraHeaders };
    if (!url.startsWith(`${prefix}/`)) {
      strays.push(url);
      return response.writeHead(404).end();
    }
    const path = url.slice(prefix.length);
    const outgoing = request(
      target,
      { path, method, headers, agent: false },
      (reply) =>
        reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
    );
    incoming.pipe(outgoing).on('error', () => response.destroy());
  });
  return { url: origin + prefix, strays };
}

export const orders = (count, more) =>
  Array.from({ length: count }, (_, index) => ({
    orderId: 1000 + index,
    ...more,
  }));

/** A browser page for the console at `url`, signed in with `key`. `faults` also gathers what the content security policy blocks. */
export async function openConsole(t, url, key) {
  const { page, faults } = await openPage(t, key);
  await page.setViewportSize({ width: 1280, height: 900 });
  page.on('console', (message) => {
    if (/Content.Security.Policy/i.test(message.text()))
      faults.push(message.text());
  });
  return {
    page,
    faults,
    open: (route = '/') => page.goto(`${url}#${route}`),
    button: (name) => page.getByRole('button', { name, exact: true }),
    link: (name) => page.getByRole('link', { name, exact: true }),
    card: (name) => page.getByRole('region', { name }),
  };
}

/** The shop, and its console signed in as the admin. Set `warehouse.down` to make the upstream answer 503. */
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

  async function call(path, body, signIn = { 'X-API-Key': ADMIN_KEY }) {
    const response = await fetch(app.url + path, {
      method: body ? 'POST' : 'GET',
      headers: { ...signIn, 'Content-Type': 'application/json' },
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
    ...(await openConsole(t, `${app.url}/admin`, ADMIN_KEY)),
    call,
    /** With a `tenant`, the tasks are enqueued by a customer of that tenant. */
    enqueue: (name, payloads, { tenant, ...more } = {}) =>
      call(
        '/shop',
        { name, payloads, ...more },
        tenant && { 'X-Tenant': tenant },
      ),
    /** Waits until `filter` matches so many tasks. */
    total: (filter, count) =>
      eventually(async () => {
        const { metadata } = await call(`/v1/tasks?${filter}`);
        assert.equal(metadata.total, count, filter);
      }, 60_000),
  };
}
