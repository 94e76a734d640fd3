import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { json } from 'node:stream/consumers';
import { eventually } from '../../dist/testing/eventually.js';
import {
  openPage,
  screenshot,
  startApp,
  USER_KEY,
  withoutRedis,
} from '../browser/support.js';

const MARKUP = '<img src=x onerror="throw new Error(`ran`)"> & <b>bold</b>';

/**
 * An upstream of 100 todos. It holds back pages after `lastPage` and changes to todos after `lastId`.
 * It refuses changes to the todos in `locked`, and everything while `broken`.
 */
async function startUpstream(t) {
  const todos = Array.from({ length: 100 }, (_, index) => ({
    id: index + 1,
    userId: 1,
    title: index === 0 ? MARKUP : `Todo number ${index + 1}.`,
    completed: false,
  }));
  const upstream = {
    todos,
    lastPage: 0,
    lastId: 100,
    locked: [],
    broken: false,
  };

  const idOf = ({ url }) => Number(url.split('/')[2]);

  async function answer(request) {
    const { searchParams } = new URL(request.url, upstream.url);
    if (request.method === 'PATCH') {
      await eventually(() => assert(idOf(request) <= upstream.lastId));
      return Object.assign(todos[idOf(request) - 1], await json(request));
    }
    const [page, limit] = ['_page', '_limit'].map((name) =>
      Number(searchParams.get(name)),
    );
    await eventually(() => assert(page <= upstream.lastPage));
    return todos.slice((page - 1) * limit, page * limit);
  }
  const headers = { 'Content-Type': 'application/json', 'X-Total-Count': 100 };
  const server = createServer((request, response) => {
    if (upstream.broken || upstream.locked.includes(idOf(request)))
      return void response.writeHead(403).end();
    answer(request).then(
      (body) => response.writeHead(200, headers).end(JSON.stringify(body)),
      () => response.destroy(),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  upstream.url = `http://127.0.0.1:${server.address().port}`;
  return upstream;
}

for (const backend of ['PostgreSQL', 'Redis']) {
  const skip = backend === 'Redis' && withoutRedis;
  void test(`the todos page on ${backend}`, { skip }, async (t) => {
    const upstream = await startUpstream(t);
    const url = await startApp(t, 'dist/main.js', {
      backend,
      env: { TODOS_API_URL: upstream.url },
    });
    const { page, faults } = await openPage(t, USER_KEY);
    const button = (name) => page.getByRole('button', { name, exact: true });
    const panel = (name) => page.getByRole('region', { name });
    const state = (text, name = 'Sync') =>
      panel(name).getByRole('status').getByText(text).waitFor();
    const share = (name) =>
      panel(name).getByRole('progressbar').getAttribute('value');
    const shows = (text) => page.getByText(text).waitFor();
    const focusIsOn = (locator) =>
      locator.and(page.locator(':focus')).waitFor();
    await page.goto(url);

    await t.test('shows progress and rows while the sync runs', async () => {
      await shows('There are no todos yet');
      await button('Start sync').press('Enter');
      await state('running');
      upstream.lastPage = 1;
      await shows('20 of 100 synced · #1 to #20 just in');
      await shows('1–20 of 20');
      assert.equal(await share('Sync'), '0.2');
      await focusIsOn(button('Cancel'));
    });

    await t.test("keeps the upstream's text as text", async () => {
      assert.equal(await page.locator('.title').first().textContent(), MARKUP);
    });

    await t.test('follows the same task after a reload', async () => {
      await page.reload();
      await state('running');
      upstream.lastPage = 2;
      await shows('1–40 of 40');
    });

    await t.test(
      'cancels, shows a failure, and retries to the end',
      async () => {
        await button('Cancel').press('Enter');
        await state('cancelled');
        await focusIsOn(button('Retry'));

        upstream.broken = true;
        await page.keyboard.press('Enter');
        await state('failed');
        await shows('answered 403');
        await screenshot(page, 'todos-failed');

        Object.assign(upstream, { broken: false, lastPage: Infinity });
        await button('Retry').click();
        await state('succeeded');
        await shows('100 of 100 synced');
      },
    );

    await t.test('pages, and ticks a todo here and upstream', async () => {
      await button('Next').click();
      await shows('41–80 of 100');
      await button('Next').click();
      await shows('81–100 of 100');
      await focusIsOn(button('Previous'));
      await page.keyboard.press('Tab');
      await page.keyboard.press('Space');
      await eventually(() => assert(upstream.todos[80].completed));
      assert(await page.getByLabel('Todo number 81.').isChecked());
    });

    await t.test('shows a batch as it goes, also after a reload', async () => {
      await button('Previous').click();
      await shows('41–80 of 100');
      Object.assign(upstream, { lastId: 70, locked: [41, 42] });
      await button('Complete this page').press('Enter');
      await shows('28 of 40 pushed · 2 failed');
      await state('running', 'Batch');
      assert.equal(await share('Batch'), '0.7');
      await page.locator('#todo-80 :checked').waitFor();

      await page.reload();
      await shows('28 of 40 pushed · 2 failed');
      await shows('1–40 of 100');
      assert(await button('Complete this page').isDisabled());
    });

    await t.test(
      'shows that a batch failed, and retries the rest',
      async () => {
        upstream.lastId = 100;
        await state('failed', 'Batch');
        await shows('38 of 40 pushed · 2 failed');
        await state('succeeded', 'Sync');
        await screenshot(page, 'todos-batch-failed');

        upstream.locked = [];
        await button('Retry the rest').click();
        await state('succeeded', 'Batch');
        await shows(/^40 of 40 pushed$/);
        assert(
          upstream.todos.slice(40, 80).every(({ completed }) => completed),
        );
      },
    );

    await t.test('takes a tick back when it cannot be saved', async () => {
      await page.context().setOffline(true);
      await page.getByLabel('Todo number 2.').click();
      await page.getByRole('alert').getByText('cannot be reached').waitFor();
      assert(!(await page.getByLabel('Todo number 2.').isChecked()));
    });

    assert.deepEqual(faults, []);
  });
}

void test('the todos page works with no settings, on the demo upstream', async (t) => {
  const url = await startApp(t, 'dist/main.js', { env: { API_KEYS: '' } });
  const { page, faults } = await openPage(t);
  await page.goto(url);
  await page.getByRole('button', { name: 'Start sync' }).click();
  await page.getByText(/^[1-4]\d\d of 400 synced/).waitFor();
  await screenshot(page, 'todos');
  await page.getByRole('button', { name: 'Complete this page' }).click();
  await page.getByText(/^[1-9]\d? of 26 pushed/).waitFor();

  await page.setViewportSize({ width: 360, height: 720 });
  await page.emulateMedia({ colorScheme: 'dark' });
  await screenshot(page, 'todos-narrow');
  assert.equal(
    await page.evaluate('document.documentElement.scrollWidth'),
    360,
  );
  assert.deepEqual(faults, []);
});
