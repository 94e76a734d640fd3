import assert from 'node:assert/strict';
import { test } from 'node:test';
import { eventually } from '../../dist/testing/eventually.js';
import { IN_AN_HOUR, listen, MARKUP, openShop, orders } from './shop.js';
import { screenshot, withoutRedis } from './support.js';

for (const backend of ['PostgreSQL', 'Redis']) {
  const skip = backend === 'Redis' && withoutRedis;
  void test(
    `the console ends an outage in two clicks on ${backend}`,
    { skip },
    async (t) => {
      const shop = await openShop(t, { backend, env: { ROLE: 'api' } });
      const { page, button, card } = shop;
      await shop.open();
      await page.getByText('No worker is live').waitFor();

      shop.warehouse.down = true;
      await shop.enqueue('orders.push', orders(500));
      await shop.enqueue(
        'import.row',
        orders(1, { error: 'RangeError', message: 'No such row' }),
      );
      await shop.fleet.start({ ROLE: 'worker' });
      await card('501 failed tasks').waitFor();
      await card('Processes').getByText('1 live worker').waitFor();
      await card('Clients').getByText('500 failed').waitFor();
      shop.warehouse.down = false;

      await page
        .getByRole('button', { name: 'Retry all of orders.push' })
        .click();
      await screenshot(page, 'console-confirmation');
      await button('Retry 500 tasks').click();

      await page.getByText('Retried 500 tasks.').waitFor();
      await screenshot(page, 'console-retried');
      await shop.total('name=orders.push&state=succeeded', 500);
      await card('1 failed task').getByText('No such row').waitFor();
      await card('Activity')
        .getByText(/succeeded\s+500/)
        .waitFor();
      await card('Activity')
        .getByText(/failed\s+501/)
        .waitFor();
      assert.deepEqual(shop.faults, []);
    },
  );
}

void test('the console finds and changes tasks', async (t) => {
  const shop = await openShop(t);
  const { page, button, card, open, enqueue } = shop;
  const heading = page.getByRole('heading', { level: 1 });
  const [failed] = await enqueue(
    'mail.receipt',
    orders(1, { error: 'MailError', message: MARKUP, password: 'hush' }),
  );
  await shop.total('state=failed', 1);

  await t.test('by filters in the URL, and by selection', async () => {
    await enqueue('import.row', orders(60), IN_AN_HOUR);
    await open('/tasks');
    await page.getByText('61 tasks').waitFor();
    await page.getByLabel('Name', { exact: true }).fill('import.row');
    await page.keyboard.press('Enter');
    await page.getByRole('link', { name: 'queued', exact: true }).click();
    assert.match(page.url(), /#\/tasks\?name=import.row&state=queued$/);
    await page.reload();
    await page.getByRole('link', { name: 'Next' }).click();
    await page.getByText('51–60 of 60').waitFor();
    await page.goBack();
    await page.getByText('1–50 of 60').waitFor();

    const ticks = page.getByRole('checkbox', { name: /^Select import/ });
    await ticks.nth(0).check();
    await ticks.nth(1).check();
    assert(await button('Retry').isDisabled());
    await button('Cancel 2').click();
    await button('Go back').click();
    await button('Cancel 2').click();
    await button('Cancel 2 tasks').click();
    await page.getByText('1–50 of 58').waitFor();

    await page.getByLabel('Select this page').check();
    await button('Select all 58').click();
    await button('Cancel 58').click();
    await button('Cancel 58 tasks').click();
    await page.getByText('No task matches.').waitFor();
    await shop.total('state=cancelled', 60);
  });

  await t.test('while a filter is half typed', async () => {
    await open('/tasks');
    const since = page.getByLabel('Created since');
    await since.pressSequentially('111120301030A', { delay: 50 });
    await page.waitForURL(/since=2030-11/);
    await page.reload();
    await since.pressSequentially('0304', { delay: 100 });
    await page.waitForURL(/since=2030-0[34]/);

    await open('/schedules');
    await open('/tasks');
    await page.getByLabel('Name', { exact: true }).pressSequentially('mail');
    await page.goBack();
    await button('Run now: stock.count').click({ trial: true });
    assert.match(page.url(), /#\/schedules$/);
  });

  await t.test('by keyboard alone', async () => {
    await open('/schedules');
    await page.keyboard.press('/');
    await page.keyboard.type(`${failed.caller.correlationId}\n`);
    await page.waitForURL(/correlationId=/);
    await card('Tasks').getByText('1–1 of 1').waitFor();

    const tabTo = async (target, key = 'Tab') => {
      const focused = target.and(page.locator(':focus'));
      for (let presses = 0; (await focused.count()) === 0; presses++) {
        assert(presses < 40, 'The keyboard does not reach it');
        await page.keyboard.press(key);
      }
    };
    await tabTo(page.getByRole('checkbox', { name: /^Select mail/ }));
    await page.keyboard.press('Space');
    await tabTo(button('Retry 1'), 'Shift+Tab');
    await page.keyboard.press('Enter');
    await tabTo(button('Retry 1 task'));
    await page.keyboard.press('Enter');
    await page.getByText('Retried 1 task.').waitFor();

    await page.keyboard.press('/');
    await page.keyboard.type(`${failed.id}\n`);
    await heading.getByText('failed').waitFor();
  });

  await t.test("with a task's attempts, and users' text as text", async () => {
    await open(`/tasks/${failed.id}`);
    await card('Attempts').getByText('#3').first().waitFor();
    await card('Attempts')
      .getByText(/at .*shop-main\.js/)
      .last()
      .waitFor();
    assert.doesNotMatch(await card('Payload').innerText(), /hush/);
    assert.match(await card('Caller').innerText(), /root/);
    for (const route of [
      `/tasks/${failed.id}`,
      '/',
      '/failures',
      '/tasks?state=failed',
    ]) {
      await open(route);
      await page.getByText(MARKUP).first().waitFor();
      assert.equal(await page.locator('main b, main img').count(), 0);
    }
    await open('/tasks/unknown');
    await page.getByRole('alert').getByText(/task/).waitFor();
  });

  await t.test('and says what each waits for', async () => {
    const waits = page.locator('.callout');
    const [first] = await enqueue(
      'reports.build',
      orders(1, { progress: [4] }),
      IN_AN_HOUR,
    );
    const [next] = await enqueue('import.row', orders(1), {
      options: { after: first.id },
    });
    await open();
    await button('Pause reports').click();
    await card('Queues').getByText('Paused by root').waitFor();

    await open(`/tasks/${next.id}`);
    await waits.getByRole('link', { name: first.id }).click();
    await waits.getByText(/\(in 5\d min\)/).waitFor();
    await button('Run now').click();
    await button('Run now').waitFor({ state: 'detached' });
    await waits.getByRole('link', { name: 'Show the queue' }).click();
    await button('Resume reports').click();
    await page.goBack();
    await card('Progress').getByRole('img', { name: '4 of 10' }).waitFor();

    await button('Cancel').click();
    await button('Cancel reports.build').click();
    await heading.getByText('cancelled').waitFor();
  });

  await t.test('from a batch to its members and back', async () => {
    const batch = await enqueue(
      'import.row',
      [...orders(2), { error: 'RangeError', message: 'No such row' }],
      { batch: true },
    );
    await open(`/tasks/${batch.id}`);
    await page.getByText('2 of 3 succeeded, 1 failed').waitFor();
    await card('Members')
      .getByRole('row', { name: 'No such row' })
      .getByRole('link', { name: 'import.row' })
      .click();
    await card('Details').getByRole('link', { name: batch.id }).click();
    await heading.getByText('batch:import.row').waitFor();
  });

  await t.test('or all that have failed', async () => {
    await open('/failures');
    await button('Retry every group').click();
    await button('Retry 3 tasks').click(); // the mail, the batch and its member
    await page.getByText('Retried 2 tasks.').waitFor(); // the batch follows its member
  });

  await t.test('and runs a schedule', async () => {
    await open('/schedules');
    await page
      .getByRole('row', { name: /stock.count.*0 3 1 1 \*.*in \d/ })
      .waitFor();
    await button('Run now: stock.count').click();
    await page
      .locator('.notice', { hasText: 'stock.count' })
      .getByRole('link')
      .click();
    await heading.getByText('succeeded').waitFor();
  });

  await t.test('but no other origin can, with a Basic sign-in', (t) =>
    refusesForgery(t, shop),
  );

  await t.test('or with a cookie', async (t) => {
    await page
      .context()
      .addCookies([{ name: 'session', value: 'root', url: shop.app.url }]);
    await refusesForgery(t, shop);
  });

  assert.deepEqual(shop.faults, []);
});

void test('the console in local mode', async (t) => {
  const shop = await openShop(t, { env: { API_KEYS: '' } });
  await t.test('cannot be used by another origin', (t) =>
    refusesForgery(t, shop),
  );
  await t.test('asks gently, and shows when the server is away', () =>
    asksGently(shop),
  );
});

async function asksGently(shop) {
  const { page } = shop;
  await page.clock.install();
  await page.addInitScript(() => {
    const fetch = window.fetch.bind(window);
    window.asked = 0;
    window.fetch = async (...all) => {
      window.asked++;
      await window.gate;
      return fetch(...all);
    };
  });
  const askedInAMinute = async () => {
    await page.evaluate(() => (window.asked = 0));
    await page.clock.runFor(60_000);
    return page.evaluate(() => window.asked);
  };
  const setHidden = (value) =>
    page.evaluate((value) => {
      Object.defineProperty(document, 'hidden', { value, configurable: true });
      document.dispatchEvent(new Event('visibilitychange'));
    }, value);
  await shop.open('/schedules');
  await page.getByText('stock.count').waitFor();

  await setHidden(true);
  assert.equal(await askedInAMinute(), 0);
  await page.evaluate(
    () => void (window.gate = new Promise((open) => (window.openGate = open))),
  );
  await setHidden(false);
  await setHidden(false);
  assert.equal(await askedInAMinute(), 0, 'A request is still under way');
  await page.evaluate(() => window.openGate());

  await shop.app.kill();
  await page
    .getByRole('alert')
    .getByText('The server does not answer.')
    .waitFor();
  assert(await page.getByText('stock.count').isVisible());
  await screenshot(page, 'console-away');
  await shop.fleet.start({ PORT: new URL(shop.app.url).port });
  await page.getByRole('alert').waitFor({ state: 'detached' });
  assert.deepEqual(shop.faults, []);
}

async function refusesForgery(t, shop) {
  const { page, app } = shop;
  await shop.open();
  await shop.button('Pause mail').click();
  await shop.button('Resume mail').waitFor();

  // Another port is the same site, so the browser holds back neither a sign-in nor a cookie.
  const resume = `${app.url}/v1/queues/mail/resume`;
  const other = await listen(t, (_, response) => {
    response.setHeader('Content-Type', 'text/html');
    response.end(
      `<form method="post" action="${resume}"><button>Send</button></form><iframe src="${app.url}/admin"></iframe>`,
    );
  });
  await page.goto(other);
  assert.equal(
    await page
      .frameLocator('iframe')
      .getByRole('link', { name: 'Overview' })
      .count(),
    0,
  );
  // The browser hides the answer from a page that forges, so the server's log has to tell.
  const logStart = app.output().length;
  const refused = (count) =>
    eventually(() =>
      assert.equal(
        app
          .output()
          .slice(logStart)
          .match(/POST \S+resume\b[^]{0,200}?status\W+403/g)?.length,
        count,
        app.output(),
      ),
    );
  await page.evaluate(
    (url) =>
      void fetch(url, {
        method: 'POST',
        mode: 'no-cors',
        credentials: 'include',
      }).catch(() => {}),
    resume,
  );
  await refused(1);
  await shop.button('Send').click();
  await refused(2);
  const queues = await shop.call('/v1/queues');
  assert(queues.find(({ name }) => name === 'mail').paused);
  await shop.call('/v1/queues/mail/resume', {});
  // The browser has reported that it blocked the frame, which is no fault of the page.
  assert.match(shop.faults.pop(), /frame-ancestors/);
}
