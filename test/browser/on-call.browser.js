// The questions of a night on call, each answered through the page by an operator and by a viewer.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { eventually } from '../../dist/testing/eventually.js';
import { stageNight, WORKED_QUEUES } from './night.js';
import { MARKUP, openConsole, openShop, orders, proxyUnder } from './shop.js';
import { ADMIN_KEY, screenshot, VIEWER_KEY } from './support.js';

/** Waits until the text of `locator`, with each run of white space as one space, matches. */
const reads = (locator, pattern) =>
  eventually(
    async () =>
      assert.match((await locator.innerText()).replace(/\s+/g, ' '), pattern),
    20_000,
  );

async function search({ page }, text) {
  await page.getByRole('searchbox').fill(text);
  await page.keyboard.press('Enter');
}

const QUESTIONS = {
  async 'Where is the task for order 4711?'(user, { checkout }) {
    const { page, open, card, link } = user;
    const searchedBy = page
      .getByRole('navigation', { name: 'Search by' })
      .locator('[aria-current]');
    const theRow =
      /orders.checkout order:4711 \{"orderId":4711.* failed acme .* 1–1 of 1/;
    await open('/schedules');
    for (const [text, kind] of [
      [checkout.caller.correlationId, /correlation id/i],
      ['order:4711', /tag/i],
    ]) {
      await search(user, text);
      await reads(searchedBy, kind);
      await reads(card('Tasks'), /orders.checkout order:4711/);
    }
    await reads(card('Tasks'), theRow);
    await link('payload').click();
    await page.getByText('No task matches.').waitFor();

    await search(user, '4711,');
    await reads(card('Tasks'), theRow);
    await reads(searchedBy, /payload/i);
    await search(user, 'hush'); // the password in its payload
    await page.getByText('No task matches.').waitFor();

    await search(user, checkout.id);
    await reads(card('Details'), /Tags order:4711/);
    assert.doesNotMatch(await page.locator('main').innerText(), /hush/);
  },

  async 'Which tenant fills the queue?'({ page, open, card, link }) {
    await open();
    await link('mail').click();
    await reads(card('by tenant'), /37 tasks .* acme 31 <img.* 4 No tenant 2$/);
    await reads(card('by task'), /mail.receipt 36 orders.remind 1$/);
    for (const [name, count] of [
      ['acme', 31],
      [MARKUP, 4],
      ['No tenant', 2],
      ['orders.remind', 1],
    ]) {
      await card('Unfinished').getByRole('link', { name }).click();
      await page.getByText(`1–${count} of ${count}`).waitFor();
      await page.goBack();
    }
  },

  async 'What did this attempt do?'({ page, open, card, link }, night) {
    await open(`/tasks/${night.checkout.id}`);
    await reads(card('Attempts'), /Worker: \S+:\d+/);
    await reads(
      page.getByRole('list', { name: 'Log lines and calls' }),
      /MailClient POST \/messages 200 in [\d.]+ m?s .* Reserving the stock for order 4711 .* warn Checkout The customer wrote: <img.* WarehouseClient PUT \/reservations\/\{id\} 503 in \d/,
    );
    await reads(
      card('Steps'),
      /cannot be retried charge finished Undo task succeeded .* reserve unfinished/,
    );
    await reads(card('Emitted chunks'), /\{"charged":4711\}/);
    assert.equal(await page.getByRole('button', { name: 'Retry' }).count(), 0);
    await link('Undo task of charge').click();
    await reads(page.locator('h1'), /orders.refund succeeded/);

    await open(`/tasks/${night.sleeper.id}`);
    await reads(card('Steps'), /three-days sleeping .* until .*\(in [23] d/);
  },

  async 'What is failing, and since when?'({ page, open }) {
    await open('/failures');
    const group = (text) =>
      page.getByRole('listitem').filter({ hasText: text });
    await reads(
      group('no address'),
      /^40 import.row Error Customer # has no address .* First failed .*(ago|now), last .*(ago|now)/,
    );
    await reads(
      group('Disk'),
      /^1 import.row Error Disk quota exceeded Failed/,
    );
    await group('no address').getByRole('link', { name: 'import.row' }).click();
    await page.getByText('1–40 of 40').waitFor();
    await page.getByRole('link', { name: 'Remove the filter: Cause' }).click();
    await page.getByText('1–41 of 41').waitFor();
  },

  async 'Why is it still queued?'({ page, open }, night) {
    for (const [task, reason] of [
      [night.behindKey, new RegExp(`key.*${night.keyHolder.id}`)],
      [night.behindLimit, /"exports" has a concurrency limit of 1/],
      [night.paused, /"tasks" is paused/],
      [night.unworked, /no live worker/i],
    ]) {
      await open(`/tasks/${task.id}`);
      await reads(page.locator('.callout'), reason);
    }
    await page.getByRole('link', { name: 'Show the queue' }).click();
    await reads(page.locator('h1'), /video no worker/);
  },

  async 'Who did that?'({ page, open, card, link }, night) {
    for (const [task, deed] of [
      [night.disk, 'Retried'],
      [night.cancelled, 'Cancelled'],
      [night.woken, 'Woken'],
    ]) {
      await open(`/tasks/${task.id}`);
      await reads(card('Who acted'), new RegExp(`${deed} by root .*(ago|now)`));
    }
    await open();
    await reads(card('Queues'), /tasks paused Paused by root, .*(ago|now)/);
    await link('tasks').click();
    await reads(page.locator('.callout'), /Paused by root, .*(ago|now)/);
  },
};

/** Each view's route, and a text that shows once its data is there. */
const viewsOf = (night) => ({
  overview: ['/', 'WarehouseClient'],
  failures: ['/failures', 'no address'],
  queue: ['/queues/mail', 'acme'],
  paused: ['/queues/tasks', 'orders.push'],
  tasks: ['/tasks', 'Previous'],
  search: ['/tasks?text=4711', 'Previous'],
  cause: ['/tasks?state=failed&cause=Disk+quota+exceeded', 'Previous'],
  task: [`/tasks/${night.checkout.id}`, 'Emitted chunks'],
  retried: [`/tasks/${night.disk.id}`, 'Who acted'],
  sleeping: [`/tasks/${night.sleeper.id}`, 'three-days'],
  waiting: [`/tasks/${night.behindKey.id}`, night.keyHolder.id],
  batch: [`/tasks/${night.batch.id}`, 'Last error'],
  schedules: ['/schedules', 'stock.count'],
});

async function show({ page, open }, [route, text]) {
  await open(route);
  await page.getByText(text).first().waitFor({ state: 'attached' });
  await page.getByText('Loading…').first().waitFor({ state: 'detached' });
}

void test('a night on call', async (t) => {
  const shop = await openShop(t, { env: { TASK_QUEUES: WORKED_QUEUES } });
  const night = await stageNight(shop);
  const views = Object.entries(viewsOf(night));
  // The operator comes through a proxy, so that every view and action is also tried under a prefix.
  const proxy = await proxyUnder(t, '/apps/shop', shop.app.url);
  const operator = await openConsole(t, `${proxy.url}/admin`, ADMIN_KEY);
  const viewer = await openConsole(t, `${shop.app.url}/admin`, VIEWER_KEY);
  const { page, open, button } = operator;

  for (const [role, user] of Object.entries({ operator, viewer }))
    for (const [question, answer] of Object.entries(QUESTIONS))
      await t.test(`${role}: ${question}`, () => answer(user, night));

  await t.test('a viewer sees no control that acts', async () => {
    await viewer.page.getByText('read-only').waitFor();
    for (const [name, view] of views) {
      await show(viewer, view);
      const controls = viewer.page.locator('main :is(button, [type=checkbox])');
      assert.equal(await controls.count(), 0, name);
    }
    for (const width of [1280, 375]) {
      await viewer.page.setViewportSize({ width, height: 900 });
      await show(viewer, viewsOf(night).overview);
      await screenshot(viewer.page, `console-viewer-${width}`);
    }
  });

  await t.test(
    "every view fits a desk and a phone, with users' text as text",
    async () => {
      const backgrounds = new Set();
      for (const [name, view] of views) {
        await show(operator, view);
        assert.equal(await page.locator('main b, main img').count(), 0, name);
        for (const [device, width, colorScheme] of [
          ['phone', 375, 'light'],
          ['desk', 1280, 'dark'],
          ['desk', 1280, 'light'],
        ]) {
          await page.setViewportSize({ width, height: 900 });
          await page.emulateMedia({ colorScheme });
          await screenshot(page, `console-${name}-${device}-${colorScheme}`, {
            fullPage: true,
            clip: { x: 0, y: 0, width, height: 2000 },
          });
          const { tooWide, background } = await page.evaluate(() => ({
            tooWide: [...document.querySelectorAll('html, .table')].some(
              (box) => box.scrollWidth > box.clientWidth,
            ),
            background: getComputedStyle(document.body).backgroundColor,
          }));
          assert(!tooWide, `${name} is too wide for a ${device}`);
          backgrounds.add(background);
        }
      }
      assert.equal(backgrounds.size, 2);
    },
  );

  await t.test(
    "the overview explains its chart, and lists a client's calls",
    async () => {
      await open('/?period=day');
      await page.getByText('WarehouseClient', { exact: true }).click();
      await page
        .getByRole('row', { name: /PUT \/reservations\/\{id\}.*503/ })
        .waitFor();
      await page
        .getByRole('img', { name: 'Attempts over the last day' })
        .hover();
      await page
        .getByText(/\d\d:\d\d · 0 succeeded · 0 retried · 0 failed/)
        .waitFor();
    },
  );

  await t.test(
    'a slow search shows that it runs, and none of the earlier rows',
    async () => {
      const held = [];
      const release = () => eventually(() => held.shift().continue());
      await show(operator, viewsOf(night).tasks);
      await page.route(
        /v1\/tasks\?(correlationId|text)=/,
        (route) => held.push(route),
        { times: 2 },
      );
      await search(operator, '4711');
      await page.getByText('Searching…').waitFor();
      await release();
      await reads(operator.card('Tasks'), /^\s*Loading…$/);
      await release();
      await page.getByText('1–2 of 2').waitFor();
    },
  );

  await t.test('"Retry all" takes one cause only', async () => {
    await open('/failures');
    await page.getByRole('button', { name: /^Retry all .* Disk/ }).click();
    await button('Retry 1 task').click();
    await page.getByText('Retried 1 task.').waitFor();
    await shop.total('state=failed&name=import.row', 40);
  });

  await t.test("a backlog's list cancels only what it shows", async () => {
    await shop.enqueue('video.encode', orders(51));
    await shop.enqueue('video.encode', orders(1), { tenant: 'acme' });
    await open('/queues/video');
    await operator.link('No tenant').click();
    await page.getByText('1–50 of 52').waitFor();
    await page.getByLabel('Select this page').check();
    await button('Select all 52').click();
    await button('Cancel 52').click();
    await button('Cancel 52 tasks').click();
    await page.getByText('Cancelled 52 tasks.').waitFor();
    await shop.total('queue=video&state=queued', 1);
  });

  await t.test(
    'one task, a selection and all that match are deleted after a confirmation',
    async () => {
      await open(`/tasks/${night.checkout.id}`);
      await button('Delete').click();
      await button('Go back').click();
      await shop.total('name=orders.checkout', 1);
      await button('Delete').click();
      await screenshot(page, 'console-delete');
      await button('Delete orders.checkout').click();
      await page.getByText('No task matches.').waitFor();

      await open('/tasks?queue=video&state=cancelled');
      await page
        .getByRole('checkbox', { name: /^Select video/ })
        .first()
        .check();
      await button('Delete 1').click();
      await button('Delete 1 task').click();
      await page.getByText('1–50 of 51').waitFor();
      await page.getByLabel('Select this page').check();
      await button('Select all 51').click();
      await button('Delete 51').click();
      await button('Delete 51 tasks').click();
      await page.getByText('Deleted 51 tasks.').waitFor();
      await shop.total('queue=video', 1);
    },
  );

  await t.test(
    'a confirmation says that an action reaches the members of a batch',
    async () => {
      await open(`/tasks/${night.batch.id}`);
      await button('Delete').click();
      await page.getByText('this also reaches its members').waitFor();
      await button('Go back').click();
    },
  );

  await t.test(
    'a count of failures says when the server has left groups out',
    async () => {
      const url = /v1\/tasks\/failures/;
      await page.route(url, async (route) => {
        const [group] = await (await route.fetch()).json();
        await route.fulfill({ json: Array(100).fill({ ...group, count: 2 }) });
      });
      await open('/');
      await page.getByText('At least 200 failed tasks').waitFor();
      await open('/failures');
      await page.getByText('Only the 100 largest groups are listed').waitFor();
      await page.unrouteAll({ behavior: 'wait' });
    },
  );

  await t.test(
    'each address of the page works under a path prefix',
    async () => {
      for (const path of ['/admin/', '/admin/console', '/admin/console/']) {
        await page.goto(proxy.url + path);
        await button('Resume tasks').waitFor();
      }
      assert.deepEqual(proxy.strays, []);
    },
  );

  assert.deepEqual([...operator.faults, ...viewer.faults], []);
});
